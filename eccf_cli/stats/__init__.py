"""From kernel matrices and a response to scores and p-values. Start at `inference`."""
