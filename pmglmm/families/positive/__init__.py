"""Families of positive numbers, some with zeros too."""
