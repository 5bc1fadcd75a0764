"""Point estimates: optimisers, priors, and the diagnosis of a fit. A prior is a callable."""
