"""Fits with a fixed effect for every cluster."""
