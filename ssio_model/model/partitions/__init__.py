"""A model whose candidates are in partitions: passes over them, and the shortlist that reaches the engine."""
