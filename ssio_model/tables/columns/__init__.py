"""One column, read as numbers, as the levels of a category or as ids."""
