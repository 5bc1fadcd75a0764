"""Predictions averaged over rows: marginal means, their comparisons, and marginal effects."""
