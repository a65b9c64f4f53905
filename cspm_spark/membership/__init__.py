"""Who is in a finding, and who is the exception."""
