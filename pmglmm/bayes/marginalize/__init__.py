"""Rewrite a PyMC model with latent effects into one that integrates them out."""

from pmglmm.bayes.marginalize.rewrite import Survey, marginalize, survey

__all__ = ["Survey", "marginalize", "survey"]
