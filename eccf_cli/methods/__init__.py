"""The six methods: a dataset in, a table out. No files and no printing."""
