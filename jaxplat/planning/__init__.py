"""Power, sample size and allocation from a design's population, without simulating."""
