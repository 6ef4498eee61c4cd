version: 1
experiments: "../tables/plots.csv"
id: plot
formula: height
targets: {value: 0.5}
minimise: select
