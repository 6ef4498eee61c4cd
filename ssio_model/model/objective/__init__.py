"""What is minimised: the criterion, and the prior information that it counts."""
