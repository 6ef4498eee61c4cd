"""The kinds of file that results can be saved as. A command reads these to check a path before it solves."""

SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx", ".json", ".parquet")
REPORT_SUFFIXES = (".html", ".htm")
PLOT_SUFFIXES = (".png", ".svg", ".pdf")
