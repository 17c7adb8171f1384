"""Intervals for quantities of interest, from any family's bounds. docs/goals.md proves them."""
