"""Partitioned data, here or on Spark. Nothing here knows of graphs."""
