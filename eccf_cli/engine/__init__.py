"""Compiled inner products ⟨K, W⟩, and the running of blocks on threads or Dask."""
