"""Estimates for a Gaussian response, whose integrals have a closed form."""
