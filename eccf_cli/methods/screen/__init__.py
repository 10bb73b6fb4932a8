"""`screen`: every feature against the response. Start at `run`."""
