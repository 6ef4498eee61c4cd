"""`ssio init`: guessing what a table's columns are for, and writing a model file around them."""
