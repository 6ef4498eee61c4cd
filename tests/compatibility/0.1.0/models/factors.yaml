version: 1
factors:
  temp:
    between: [20, 80]
  catalyst: [Pd, Pt]
formula: temp + catalyst
scale: standard
select: {equals: 4}
criterion: I
region:
  - {temp: 30, catalyst: Pd}
  - {temp: 70, catalyst: Pt}
  - {temp: 50, catalyst: Pd}
repeats: unlimited
quotas:
  halves: {by: catalyst, equals: 2}
