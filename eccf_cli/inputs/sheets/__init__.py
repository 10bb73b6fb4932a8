"""Sample sheets, and joining them to a matrix by id."""
