"""What the jobs return to users, and how it is stored."""
