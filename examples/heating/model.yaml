# A cost that depends on a free cell. We set the oven for each sample, and a hotter
# run takes more energy, so the budget limits the temperatures as well as the choice.
# The data is made up.
experiments:
  - {sample: s01, mass: 1.0, temp: null}
  - {sample: s02, mass: 1.2, temp: null}
  - {sample: s03, mass: 1.5, temp: null}
  - {sample: s04, mass: 2.0, temp: null}
  - {sample: s05, mass: 2.4, temp: null}
  - {sample: s06, mass: 3.0, temp: null}
  - {sample: s07, mass: 3.3, temp: null}
  - {sample: s08, mass: 3.8, temp: null}
  - {sample: s09, mass: 4.5, temp: null}
  - {sample: s10, mass: 5.0, temp: null}
id: sample
formula: mass + temp
scale: range
select: 6
criterion: D

impute:
  temp: [100, 300]

budgets:
  energy: {cost: "mass * (temp - 20) / 100", at_most: 16}
