"""What is asked of a fit: predictions, intervals, tests and simulations."""
