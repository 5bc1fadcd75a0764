"""Free coordinates, the objective in them, and the search for its maximum."""
