"""Nested intercepts, by quadrature within quadrature."""
