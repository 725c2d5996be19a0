"""The parts of `scripts/training.py`: the tasks, the search, and a module for each method."""
