"""What the user gave, as a tidy graph.

`sources.py` takes a table through `opening/` and `parsing/`. Then `graph.py` takes all tables
through `joining/`, `rows.py` and `columns/`.
"""
