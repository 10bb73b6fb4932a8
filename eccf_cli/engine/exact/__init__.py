"""Counted and drawn p-values, for features that have few values."""
