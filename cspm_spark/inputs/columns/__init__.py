"""Step five of reading: each column of attributes gets a type, and its cells become values."""
