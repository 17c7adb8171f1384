"""Proven bounds on the values, integrals and projections of any UFL data."""
