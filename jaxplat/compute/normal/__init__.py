"""Every normal probability: of one statistic, across arms, and across looks."""
