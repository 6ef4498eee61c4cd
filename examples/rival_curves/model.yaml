# Doses for a trial in which the shape of the response is in doubt. The figures are made up.
factors:
  dose: {between: [0, 150]}
models:
  line: {formula: dose}
  emax:
    mean: placebo + top * dose / (half + dose)
    parameters: {placebo: 0, top: 1, half: 25}
    weight: 2
  growth:
    mean: placebo + rise * exp(dose / pace)
    parameters: {placebo: 0, rise: 0.1, pace: 60}
select: 20
