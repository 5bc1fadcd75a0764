"""Primitives with a formula and derivatives of their own, which hold far into the tails."""
