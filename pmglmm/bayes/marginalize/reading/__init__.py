"""Read a PyTensor graph, row by row, as a scalar expression of the effects."""
