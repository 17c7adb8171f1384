"""Evaluate and enclose UFL expressions on cells."""
