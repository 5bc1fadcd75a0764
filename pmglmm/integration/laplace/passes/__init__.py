"""The compiled passes over the rows, and how threads share them."""
