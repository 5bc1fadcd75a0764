"""Sample any PyMC model, with what can be integrated out left to the kernels."""

from pmglmm.bayes.sample.entry import sample

__all__ = ["sample"]
