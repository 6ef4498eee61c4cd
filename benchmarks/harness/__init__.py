"""What the benchmark scripts share: generated tables, an independent scorer, the peers and the reports."""
