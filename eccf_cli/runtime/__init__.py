"""What a run may use and where it runs: threads, memory, Dask and temporary files."""
