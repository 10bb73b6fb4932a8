"""`eccf` beside the tools that people run today, each through its own package."""
