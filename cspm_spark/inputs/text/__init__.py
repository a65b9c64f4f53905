"""Second step: from the bytes of a text file to cells."""
