"""Makes an output folder appear whole or not at all."""
