"""Turn a model into a batched density on a flat space."""
