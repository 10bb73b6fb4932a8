"""`kanova`: the kernel ANOVA table. Start at `run`."""
