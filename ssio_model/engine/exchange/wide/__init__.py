"""The exchange for a wide table: slow cooling, with every price kept by rank-one updates."""
