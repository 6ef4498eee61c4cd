version: 1
experiments:
  path: "../tables/regional.csv"
  encoding: cp1250
  delimiter: ";"
  decimal: ","
  header: 2
  text: [plot]
id: plot
formula: height + dose + site
contrasts: sum
scale: range
select: {at_least: 4, at_most: 6}
criterion: D
impute: {dose: observed}
where: ["dose + height / 10 <= 17"]
repeats: most
weight: price / 10
completed: {path: "../tables/book.xlsx", sheet: done}
prior: 0.01
budgets:
  money: {cost: price, at_least: 40, at_most: 110}
  days: {cost: 2, equals: 10}
quotas:
  sites: {by: site, at_least: 1, at_most: 3}
include: [p1]
exclude: ["007"]
rules:
  - if: Köln
    then: [p2]
  - at_most_one_of: [p7, p8]
