"""The test that a feature's level varies with position. Start at `statistic`."""
