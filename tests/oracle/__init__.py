"""A slow, dense reference for any small model, and seeded random models to hold against it.

From `tests/`, `python -m oracle 0 500` runs those seeds. Of the package, only the public `Model` and its errors are
used: everything else is worked out here from the model's keys, as the manual defines it.

To add a feature, write its keys in `features.py`, and teach their meaning to one of `designs.LAYOUT_RULES` or
`constraints.CONSTRAINTS` (which designs there are) or `information.ERRORS` (what they are worth). `--with`
gives every model some features. A model that went wrong goes in `found.py`.
"""
