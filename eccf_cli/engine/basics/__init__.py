"""Building blocks that every engine uses: a batch of features, kernels, low-rank forms."""
