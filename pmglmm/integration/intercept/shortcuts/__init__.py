"""Shortcuts, which take a whole tile of Bernoulli clusters in one go.

They need normal mixing and no weights. They multiply probabilities where the general path adds
logarithms, so they decline a tile whose numbers leave a safe range, and it takes that path.
"""
