"""Sufficient variable selection."""
