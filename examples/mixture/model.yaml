# Ten blends of three ingredients, with no table of candidates: every share is a free
# cell. The shares sum to 1, so the formula has no intercept. The recipe is made up.
factors:
  resin: {between: [0.3, 0.8]}
  filler: {between: [0.1, 0.6]}
  solvent: {between: [0.05, 0.3]}
where:
  - resin + filler + solvent == 1
  - solvent <= 0.5 * resin
formula: 0 + (resin + filler + solvent)^2
select: 10
criterion: D
