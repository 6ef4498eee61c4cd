version: 1
experiments: "../tables/plots.csv"
id: plot
formula: height + dose
select: 5
unknown:
  dose: [1, 8]
risk: worst_case
include: [p2]
