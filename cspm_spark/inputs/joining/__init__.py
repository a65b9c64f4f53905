"""Step three of reading: which columns hold the ids, and how those meet."""
