"""Many runs of a Process: where they are done, and what is kept of them."""
