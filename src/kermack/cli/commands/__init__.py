"""One command a module, named after it. Each has a `command` whose docstring is its help."""
