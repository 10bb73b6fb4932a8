"""`spread`: the features that vary more in one level than in another. Start at `run`."""
