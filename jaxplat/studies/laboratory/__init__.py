"""`compare_contrasts`, by planning and by simulation."""
