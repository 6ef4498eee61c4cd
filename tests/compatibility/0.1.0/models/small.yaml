version: 1
experiments: "../tables/plots.csv"
id: plot
formula: height
select: 4
budgets:
  money: {cost: price, at_most: 90}
