"""Arguments in, one library call, display out."""
