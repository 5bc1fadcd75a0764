"""Compiled code: `eta` and parameters in, log-likelihoods and their derivatives out."""
