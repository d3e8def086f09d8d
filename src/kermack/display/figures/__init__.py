"""Results as pictures. Each module has a draw(result, ax), found by the result's topic."""
