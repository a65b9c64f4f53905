"""Where the vertices live and the counting runs: in process, or on Spark."""
