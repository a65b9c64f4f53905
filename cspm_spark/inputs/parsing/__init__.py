"""Step two of reading: a `Source` of rows for each format."""
