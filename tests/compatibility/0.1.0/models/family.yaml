version: 1
factors:
  dose: [0, 20, 100]
formula: dose
family: binomial
select: 5
