"""Phase 1: the convex relaxation, which gives the bound, the shadow prices and a shortlist."""
