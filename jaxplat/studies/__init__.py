"""Programs that use the library: validation, benchmarks and the laboratory for contrasts."""
