"""Third step: a `Source` for each format."""
