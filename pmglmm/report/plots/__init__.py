"""Plots of fits, effects and rules of integration."""
