"""Ways to solve with a sparse positive definite matrix H, and to find its determinant."""
