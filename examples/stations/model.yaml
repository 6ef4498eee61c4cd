# Where to add rain gauges, so as to map the rainfall at all 40 made-up sites. Three
# gauges are there already, and each valley that gets a new one needs a relay.
experiments: sites.csv
id: site
completed: existing.csv
criterion: kriging
correlation: {distance: [east, north], range: 8, nugget: 0.1}

budgets:
  money: {cost: price, setup: {by: valley, cost: 5}, at_most: 40}
