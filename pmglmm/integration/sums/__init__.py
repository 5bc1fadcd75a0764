"""Sums of a density and of its derivatives over a tile's rows: all that a kernel asks of it."""
