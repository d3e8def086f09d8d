"""Terminal text, figures and the report."""
