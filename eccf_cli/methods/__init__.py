"""A module or package for each command: a dataset in, a table out. No files or printing."""
