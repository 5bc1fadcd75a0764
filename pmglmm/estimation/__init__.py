"""Point estimates, intervals and tests. A prior is a callable."""
