"""Designs that meet targets: the cheapest one, or the one with the best criterion.

Every question is put to the engine as an ordinary problem: is there a design within this budget whose shortfall, the
largest ratio of a target's criterion to its limit, is at most 1? A design answers yes, and a bound above 1 answers no.
"""
