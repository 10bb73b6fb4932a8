"""Several features together, over all pairs of samples."""
