"""`compare`, with a file for each of its steps: compress, pack, differentiate, adjust, assemble, label."""
