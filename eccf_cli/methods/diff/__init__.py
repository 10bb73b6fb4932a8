"""`diff`: differential expression, in means and in distribution. Start at `run`."""
