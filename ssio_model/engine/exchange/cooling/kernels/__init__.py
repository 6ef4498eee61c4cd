"""The inner loops of the compiled exchange, and the arrays that they work on."""
