"""The language of formulas: its syntax, its terms and its functions."""
