"""Running replicates: batches, devices, clusters, checkpoints and summaries."""
