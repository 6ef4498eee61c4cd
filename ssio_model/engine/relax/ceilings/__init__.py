"""Ways to prove that a row's price stays below some value all over its cell set."""
