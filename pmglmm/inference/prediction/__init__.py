"""Expected responses, for rows and for the population."""
