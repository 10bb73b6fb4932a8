"""Writers: tables, the terminal, shards, plots, the report and the run record."""
