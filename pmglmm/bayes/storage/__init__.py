"""A posterior as ArviZ's object, with its model: the format that is saved."""
