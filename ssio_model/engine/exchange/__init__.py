"""Phase 4: local search on whole designs."""
