version: 1
experiments: parquet-experiments-04d87223d0.parquet
formula: height + site
select: 5
criterion:
  D: [height]
prior: [1, 2, 3, 4]
