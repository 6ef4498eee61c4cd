"""Moves that change the extra variables along with the rows. A walk holds them fixed, so it can't open a site."""
