"""Phase 3: from weights to a real selection that meets every constraint and has full rank."""
