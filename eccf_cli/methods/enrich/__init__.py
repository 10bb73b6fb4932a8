"""`enrich`: the gene sets that change more than the other genes do. Start at `run`."""
