"""From files and tables, as people have them, to tidy edges and attributes."""
