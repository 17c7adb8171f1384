"""A positive definite matrix that is kept, with its solver, between a user's calls."""

import functools
from collections.abc import Sequence
from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.solvers.assembled import (
    MULTIGRID,
    configure,
    destroyed_with,
    direct_options,
    to_petsc,
)

_DIRECT = {2: 4_000_000, 3: 150_000}  # by dimension, the rows up to which a matrix is factored


class KeptMatrix:
    """Vectors hold the owned entries. All is collective.

    A solve reports no failure: this is for callers whose result holds for any answer.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int) -> None:
        # In parallel, PETSc frees what Python has dropped only when it is told to.
        PETSc.garbage_cleanup(matrix.comm)
        self._matrix, self._dim, (self._x, self._b) = matrix, dim, matrix.createVecs()

    @classmethod
    def of(cls, a: ufl.Form, bcs: Sequence[fem.DirichletBC]) -> "KeptMatrix":
        """That of a bilinear form."""
        mesh = a.arguments()[0].ufl_function_space().mesh
        entries = fem.assemble_matrix(compile_form(a), bcs=list(bcs))
        entries.scatter_reverse()
        return cls(to_petsc(entries, entries.data, mesh.comm), mesh.topology.dim)

    def plus(self, factor: float, other: "KeptMatrix") -> "KeptMatrix":
        """The sum with a multiple of another."""
        matrix = self._matrix.copy()
        matrix.axpy(factor, other._matrix)
        return KeptMatrix(matrix, self._dim)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        self._b.array_w[:] = vector
        self._matrix.mult(self._b, self._x)
        return self._x.array_r.real.copy()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The rows whose products are these. A direct solver takes several for the price of one."""
        comm, values = self._matrix.comm, np.array(loads.T, dtype=PETSc.ScalarType, order="F")
        sizes = (self._matrix.getSizes()[0], (None, len(loads)))
        with ExitStack() as stack:
            given, found = (
                destroyed_with(stack, PETSc.Mat().createDense(sizes, comm=comm).setUp())
                for _ in range(2)
            )
            given.getDenseArray()[:] = values
            given.assemble()
            found.assemble()
            self._solver.matSolve(given, found)
            return np.nan_to_num(found.getDenseArray().T.real, posinf=0, neginf=0)

    @functools.cached_property
    def _solver(self) -> PETSc.KSP:
        small = self._matrix.getSize()[0] <= _DIRECT[self._dim]
        options = direct_options() if small else MULTIGRID | {"ksp_rtol": 1e-11}
        if options.get("pc_factor_mat_solver_type") == "mumps" and self._is_symmetric():
            options = options | {"pc_type": "cholesky"}
        solver = PETSc.KSP().create(self._matrix.comm)
        solver.setOperators(self._matrix)
        with ExitStack() as stack:  # the options must not stay in PETSc's database
            configure(stack, solver, options)
            solver.setUp()
        return solver

    def _is_symmetric(self) -> bool:
        self._b.array_w[:] = np.random.default_rng(0).normal(size=self._b.getLocalSize())
        self._matrix.mult(self._b, self._x)
        size = self._x.norm()
        self._x.scale(-1)
        self._matrix.multTransposeAdd(self._b, self._x, self._x)
        return self._x.norm() <= 1e-12 * size
