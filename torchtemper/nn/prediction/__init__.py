"""What the draws say at new inputs: as summaries, or as a module to serve."""
