"""Laplace's approximation for effects that are linked across clusters, or have a reduced rank."""
