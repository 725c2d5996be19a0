"""Run a module under many draws of its weights, and its frozen trunk only once."""
