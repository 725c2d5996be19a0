"""How a module's output scores y, and what it predicts of y."""
