"""A screen of many responses at once, with a row for each pair. Start at `run`."""
