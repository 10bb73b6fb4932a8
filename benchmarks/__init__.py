"""Speed, memory and accuracy, measured. `make bench` and `make reproduce` run these."""
