"""Laplace's approximation over all the effects of any terms, and what improves on it."""
