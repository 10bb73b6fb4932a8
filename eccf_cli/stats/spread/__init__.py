"""The test that a feature varies more in one level than in another. Start at `model`."""
