"""The study as a report states it: in words, and as the calls that analyse its results."""
