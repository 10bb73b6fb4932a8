"""Kernels, response weights, designs and null distributions."""
