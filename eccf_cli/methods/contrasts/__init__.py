"""What `diff` and `spread` share: the linear model, its contrasts, and the values that it takes."""
