"""Arrays, devices, compilation, random numbers, roots and normal probabilities. Nothing here knows of trials."""
