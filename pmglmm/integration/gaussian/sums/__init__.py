"""A Gaussian likelihood, with its gradient and Hessian, from sums per cluster taken once."""
