"""Geometry, reference cells, patches, and the halo that completes them across ranks."""
