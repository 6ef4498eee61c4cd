# Which well for each of 24 made-up samples? The rows and the columns of a plate each
# have errors of their own, which must not be mistaken for the group or the age.
experiments: samples.csv
id: sample
formula: signal ~ group + age
criterion: D

blocks:
  row: {count: 4, size: 6, variance: fixed}
  column: {count: 6, size: 4, variance: fixed, crosses: row}
