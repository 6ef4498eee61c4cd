"""Comparisons of treatments on plots that are fixed, as in a variety trial. Only the treatment of each plot is open.

The information is then that of one factor, and has a search, first designs and bounds that know it.
"""
