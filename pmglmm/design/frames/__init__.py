"""Frames and columns of any library, as numbers and coded labels."""
