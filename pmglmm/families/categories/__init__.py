"""Families of successes, and of ordered and unordered categories."""
