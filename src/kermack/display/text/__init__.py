"""Results in words. Each module has a describe(result), found by the result's topic."""
