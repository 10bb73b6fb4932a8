"""What `select` and `sdr` fit: models that score new samples, and can be saved. See `fitted`."""
