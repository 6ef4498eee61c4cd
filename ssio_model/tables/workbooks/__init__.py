"""Spreadsheets. Each format fills a `Sheet`, and `sheet_table` finds the table in it."""
