"""Readers: files in, a dataset out."""
