"""The marginal likelihood: picks the kernel for a structure, and owns its memory layout."""
