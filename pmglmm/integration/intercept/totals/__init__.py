"""The log-likelihood of all clusters together, as a function of the coefficients."""
