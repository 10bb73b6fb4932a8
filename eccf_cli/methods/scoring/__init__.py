"""Scoring a block of features against hypotheses. Start at `routes`."""
