"""`select`: a short panel of features, by stepwise selection. Start at `run`."""
