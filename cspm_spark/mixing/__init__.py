"""The mixing table: the forces that shape a graph's links, each with the others held fixed."""
