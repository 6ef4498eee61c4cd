version: 1
factors:
  oven: [gas, electric]
  time: [0, 1]
formula: "oven * time"
blocks:
  load:
    count: 4
    size: 2
    hold: [oven]
targets: {power: 0.06}
