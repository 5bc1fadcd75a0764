"""Quadrature over one factor, whose clusters are independent given all other effects."""
