"""Families that users define, and the check of any family."""
