# When to take blood after an oral dose: a one-compartment model, with the usual guesses for warfarin.
factors:
  t: {between: [0, 120]}      # hours
response: concentration
mean: 70 * ka / (v * ka - cl) * (exp(-cl / v * t) - exp(-ka * t))
parameters: {cl: 0.15, v: 8, ka: 1}
noise: sqrt(0.25 + 0.01 * mean^2)
blocks:
  subject:
    count: 32
    size: 4
    random: {log(cl): 0.07, log(v): 0.02, log(ka): 0.6}
    schedules: 2
