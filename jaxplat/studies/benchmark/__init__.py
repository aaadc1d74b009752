"""What `jaxplat benchmark` runs. The comparisons in the repository's benchmarks/ folder use it too."""
