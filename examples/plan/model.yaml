# A pilot plant offers 24 slots. Each has its own flow, price and length. In most, the
# temperature and the dose are fixed too; a blank cell is a dial that we may set.
# The data is made up.
experiments: candidates.csv
id: run
formula: temp + dose + flow
scale: range
select: 8
criterion: A

impute:
  temp: [20, 80]
  dose: [1, 8]

budgets:
  money: {cost: price, at_most: 400}
  hours: {cost: hours, at_most: 36}
