"""Compiled numerics: the inner products ⟨K, W⟩ and the sums that their moments need."""
