"""Arrays, and how the kernels that work on them are compiled."""
