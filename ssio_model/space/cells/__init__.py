"""The values that free cells may take."""
