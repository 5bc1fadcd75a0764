"""A Gaussian response with correlated residuals, by the dense covariance of each block."""
