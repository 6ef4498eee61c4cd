version: 1
factors:
  arm: [control, treated]
  dose: [0, 3]
formula: arm + dose
targets:
  power: {at_least: 0.8, effect: 0.5}
minimise: select
