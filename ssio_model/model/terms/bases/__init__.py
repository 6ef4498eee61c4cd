"""`poly()` and `bs()`: several columns from one variable, fixed by the candidates."""
