"""Following equilibria as one parameter changes."""
