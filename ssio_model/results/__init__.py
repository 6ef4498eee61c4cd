"""What a solve gives back, in the labels and units of the user."""
