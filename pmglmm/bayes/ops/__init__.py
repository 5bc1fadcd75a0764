"""The PyTensor Ops, and how each backend reaches the kernels."""
