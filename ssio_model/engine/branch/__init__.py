"""Phase 5: branch and bound, which turns a good design into a proven one."""
