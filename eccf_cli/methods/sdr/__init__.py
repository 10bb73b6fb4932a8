"""`sdr`: the few directions on which the response depends. Start at `run`."""
