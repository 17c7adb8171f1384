"""The family of linear elasticity, on triangles and tetrahedra."""
