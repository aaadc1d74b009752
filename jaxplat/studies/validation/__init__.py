"""Monte Carlo checks of coverage, size and planning. They are too long for tests, so they are a command."""
