# Doses for an Emax curve whose half-way dose is known only to within a factor of about 7. The figures are made up.
factors:
  dose: {between: [0, 100]}
mean: placebo + emax * dose / (ed50 + dose)
parameters:
  placebo: 2
  emax: 10
  ed50: {lognormal: [2.3, 1]}   # a median of about 10
criterion: D
select: 12
