"""A formula's Bayesian side: its priors, its PyMC model, sampling and prediction."""
