"""Tables in files: delimited text, workbooks, Parquet and JSON."""
