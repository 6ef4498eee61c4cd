"""The relaxation of a wide table, by first-order steps."""
