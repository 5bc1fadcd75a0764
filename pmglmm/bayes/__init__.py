"""Everything that needs PyMC, PyTensor, nutpie or ArviZ."""
