"""Step one of reading: which files make up a table."""
