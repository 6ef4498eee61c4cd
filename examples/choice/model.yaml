# Which train ticket would you buy? The guesses of what travellers prefer are made up.
factors:
  seat: [standard, quiet, first]
  changes: [0, 1, 2]
  fare: {between: [20, 80], step: 5}
formula: seat + changes + fare
family: choice
blocks:
  question: {count: 8, size: 3}
parameters:
  seat[quiet]: 0.2
  seat[first]: {normal: [0.8, 0.3]}
  changes: {between: [-1, -0.2]}
  fare: -0.04
where:
  - seat != 'first' or fare >= 45
criterion: D
