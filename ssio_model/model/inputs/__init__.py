"""Where a model's keys and tables come from, and writing them back to a model file."""
