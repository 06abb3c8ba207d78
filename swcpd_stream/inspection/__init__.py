"""`swcpd inspect`: work out settings from a sample of records, and say what was found."""
