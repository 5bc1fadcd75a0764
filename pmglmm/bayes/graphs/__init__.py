"""What can be learnt from a PyTensor graph without compiling it."""
