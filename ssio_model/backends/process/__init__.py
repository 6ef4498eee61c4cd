"""A Pyomo model that is labelled for Pyomo.DoE: reading it, solving it and differentiating it."""
