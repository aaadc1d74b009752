"""`compare`, in five steps: compress, pack, differentiate, assemble, label."""
