"""What the user gave, as a tidy graph. Begin at `opening.py`.

A table passes through `files/`, `text/`, `readers/`, `sources.py` and `meaning/`, in that order.
"""
