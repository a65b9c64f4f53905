"""Files and folders wherever they are, and outputs that appear whole."""
