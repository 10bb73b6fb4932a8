"""Sums over one feature at a time, each in O(n) or O(n log n)."""
