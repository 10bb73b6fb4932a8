"""The Python interface: `functions` has the public ones, and the rest serve them."""
