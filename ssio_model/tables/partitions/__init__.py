"""Tables that are read a chunk at a time: a folder of Parquet files, or a Dask DataFrame."""
