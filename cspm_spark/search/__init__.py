"""The driver loops. They know the graph only through the engine protocol."""
