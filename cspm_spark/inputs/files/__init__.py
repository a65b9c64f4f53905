"""First step: which files make up a table."""
