"""What is not known when the design is chosen, as weighted scenarios."""
