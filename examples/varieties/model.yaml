# A variety trial: 25 varieties in three complete replicates. Each replicate is split
# into five blocks of five plots, within which the soil is nearly even.
factors:
  variety: [V01, V02, V03, V04, V05, V06, V07, V08, V09, V10, V11, V12, V13,
            V14, V15, V16, V17, V18, V19, V20, V21, V22, V23, V24, V25]
formula: yield ~ variety
criterion: {pairwise: variety}

blocks:
  rep: {count: 3, size: 25, variance: fixed}
  block: {count: 15, size: 5, variance: fixed}

quotas:
  complete: {by: [rep, variety], equals: 1}
