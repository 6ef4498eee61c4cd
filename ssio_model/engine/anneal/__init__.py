"""Phase 2: the method of Velicheti, Srivastava and Salapaka (arXiv 2103.15628). Start at `annealer`."""
