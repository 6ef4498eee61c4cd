version: 1
experiments: "../tables/plots.csv"
id: plot
formula: height + dose
select: 5
impute:
  dose: [1, 8]
budgets:
  money: {cost: price, at_most: 90}
