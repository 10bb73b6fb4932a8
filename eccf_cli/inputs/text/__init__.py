"""The reader of delimited text, from its dialect to blocks of numbers."""
