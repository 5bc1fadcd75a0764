"""Targets and samplers that need no PyMC model."""
