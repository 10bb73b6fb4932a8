"""`trends`: the features whose level varies with position. Start at `run`."""
