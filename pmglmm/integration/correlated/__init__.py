"""A Gaussian response with correlated residuals, in closed form."""
