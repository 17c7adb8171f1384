"""Matrix-free CG on sums over cells, and solves with assembled PETSc matrices."""
