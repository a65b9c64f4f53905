"""A mined model: its tables, its manifest, and its place on disk."""
