"""Studies that need both planning and simulation."""
