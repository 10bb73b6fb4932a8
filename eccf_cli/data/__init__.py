"""What readers hand to methods: blocks of features, and columns about the samples."""
