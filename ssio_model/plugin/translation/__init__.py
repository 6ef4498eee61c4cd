"""From the components of a Pyomo model to the rows, ranges and links of a `Problem`."""
