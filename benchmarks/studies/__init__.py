"""Simulated studies with a known truth, for `make validity` and the tests."""
