# A split plot. The oven takes an hour to change, so the trays of one load share a
# temperature, and whatever else goes wrong with that load. The hours decide how
# many loads there are.
factors:
  temp: [160, 180, 200]
  sugar: [20, 25, 30]
  flour: [wheat, spelt]
formula: temp*sugar + flour + I(temp^2) + I(sugar^2)
scale: range
criterion: D

blocks:
  load: {size: {at_most: 4}, variance: 1, hold: [temp]}

budgets:
  hours: {cost: 0.25, setup: {by: load, cost: 1}, at_most: 12}
