"""The declarative model: its schema, and compiling it to a problem."""
