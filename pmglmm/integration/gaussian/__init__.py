"""A Gaussian response with normal effects, whose integral has a closed form."""
