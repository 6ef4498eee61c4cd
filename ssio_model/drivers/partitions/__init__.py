"""Column generation over a table of which only a shortlist is in memory."""
