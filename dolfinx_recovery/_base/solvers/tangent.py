"""The Jacobian of any residual, real or complex, for solves with it and with its adjoint."""

import functools
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.solvers.assembled import (
    LinearSolverError,
    destroyed_with,
    direct_options,
    krylov_solver,
    needs_shifts,
    suggest_rigid_motions,
    to_blocks,
    with_shifts,
)
from dolfinx_recovery._base.solvers.null_space import NullSpace

_MISS = 1e-4  # of the load: a direct solver that leaves more has met a singular matrix


def assembled(forms: Sequence[fem.Form]) -> np.ndarray:
    """The sum of some linear forms at the owned dofs. Collective."""
    vector = fem.assemble_vector(forms[0])
    for form in forms[1:]:
        fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


class Tangent:
    """A Jacobian at the present values of its Functions. All is collective.

    Vectors hold the owned dofs. The adjoint is that for the real part of their scalar product, in
    which a map that is not holomorphic has one too. A level or a rigid motion that nothing holds
    is left out of the loads, and has the mean zero in the solutions.

    Args:
        stack: Destroys PETSc's objects.
        space: The space of the test and trial functions.
        forms: What `derivatives` gave, compiled.
        held: Whether each owned dof is prescribed.
        options: For the KSP. The default is a direct solver.

    Attributes:
        diagonal: The real part of the matrix's diagonal.
    """

    def __init__(
        self,
        stack: ExitStack,
        space: fem.FunctionSpace,
        forms: Sequence[fem.Form],
        held: np.ndarray,
        options: Mapping[str, Any] | None,
    ) -> None:
        self._stack, self.space, self.comm, self.held = stack, space, space.mesh.comm, held
        self._options = options or _quick_direct_options(space.mesh.topology.dim)
        entries = [fem.assemble_matrix(form) for form in forms]
        for each in entries:
            each.scatter_reverse()
        values = entries[0].data
        if anywhere(self.comm, not all(np.isfinite(each.data.sum()) for each in entries)):
            raise ValueError("the form's derivative is NaN or infinite at uh: check its data.")
        self._scalar = values.dtype
        # Where PETSc's numbers will not do, each complex one is a pair of real ones.
        fits = len(forms) == 1 and np.can_cast(values.dtype, PETSc.ScalarType)
        self._width = 1 if fits else 2
        if not fits:
            turned = entries[1].data if len(forms) > 1 else 1j * values
            values = _in_pairs(values, turned, entries[0].block_size[0])
        self._entries, self._values = entries[0], values
        self._whole = self._matrix_of(values)
        self._x, self._b = (destroyed_with(stack, vector) for vector in self._whole.createVecs())
        self._whole.getDiagonal(self._x)
        self.diagonal = self._x.array_r.real[:: self._width].copy()

    def times(self, vector: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The matrix, with no regard to what is held, times a vector."""
        matrix = self._whole
        return self._apply(matrix.multTranspose if adjoint else matrix.mult, vector, adjoint)

    def solve(self, load: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The solution that is zero where it is held.

        Raises:
            LinearSolverError: If the solver fails, or the matrix is singular.
        """
        if not (null := self.null_space):
            return self._solve(load * ~self.held, adjoint)
        load = self._remove(load * ~self.held, null.moments * ~self.held[:, None], not adjoint)
        return self._remove(self._solve(load, adjoint), None, adjoint)

    def free_motions(self, adjoint: bool = False) -> np.ndarray:
        """Columns that the matrix, or its adjoint, takes to zero."""
        return self._free[adjoint]

    @functools.cached_property
    def _free(self) -> list[np.ndarray]:
        """With convection, only one of the two is the constant that was found."""
        modes, other = self.null_space.modes, not self.null_space.of_tests
        columns = []
        for mode in modes.T:
            work = self.times(mode, other) * ~self.held
            if self.norm(work) > 1e-12 * self.norm(self._stiffness * mode):
                mode = mode - self._solve(work, other).real
            columns.append(mode)
        return [modes, np.column_stack(columns)][:: 1 if other else -1]

    def _remove(self, vector: np.ndarray, along: np.ndarray | None, adjoint: bool) -> np.ndarray:
        """Balance a load by moving it ``along`` some columns, or else take a solution's mean."""
        null, free = self.null_space, self._free[adjoint]
        arguments = (free, null.moments) if along is None else (along, free)
        result = null.remove(vector.real, *arguments)
        if np.iscomplexobj(vector):
            return result + 1j * null.remove(vector.imag, *arguments)
        return result

    @functools.cached_property
    def null_space(self) -> NullSpace:
        """What nothing holds."""

        def work(mode: np.ndarray, adjoint: bool) -> np.ndarray:
            product = self.times(mode, adjoint)
            # Both parts of a complex product must vanish.
            product = product.real + math.sqrt(0.5) * product.imag
            return np.where(self.held, mode * self._stiffness, product)

        transposed, plain = (functools.partial(work, adjoint=each) for each in (True, False))
        return NullSpace(self.space, transposed, self._size_of, plain)

    def _matrix_of(self, values: np.ndarray) -> PETSc.Mat:
        return destroyed_with(self._stack, to_blocks(self._entries, values, self.comm, self._width))

    @functools.cached_property
    def _sizes(self) -> PETSc.Mat:
        return self._matrix_of(np.abs(self._values))

    def _size_of(self, vector: np.ndarray) -> np.ndarray:
        return np.abs(self._apply(self._sizes.multTranspose, vector))

    @functools.cached_property
    def _solver(self) -> PETSc.KSP:
        matrix, options = self._whole.convert("aij", PETSc.Mat()), self._options
        destroyed_with(self._stack, matrix)
        rows = np.flatnonzero(np.repeat(self.held, self._width)) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        multipliers, shifts = (self.diagonal == 0) & ~self.held, np.zeros(len(self.held))
        if needs_shifts(options) and anywhere(self.comm, multipliers):
            shifts, options = 1e-9 * multipliers, with_shifts(options) | {"ksp_rtol": 1e-11}
        if self.null_space:  # a spring that holds a piece carries nothing, since the loads balance
            shifts += self.null_space.pins(self._stiffness)
        nearby = None
        if anywhere(self.comm, shifts):
            nearby = destroyed_with(self._stack, matrix.copy())
            shifts *= np.where(multipliers, -1, 1) * self._stiffness
            self._b.array_w[:] = np.repeat(shifts, self._width)
            nearby.setDiagonal(self._b, PETSc.InsertMode.ADD_VALUES)
        if options.get("pc_type") == "gamg" and self._width == 1:
            suggest_rigid_motions(nearby or matrix, self.space)
        return self._stack.enter_context(krylov_solver(matrix, options, nearby))

    @functools.cached_property
    def _stiffness(self) -> np.ndarray:
        """The diagonal's size. The rows of a multiplier get that of their Schur complement's."""
        stiffness = np.abs(self.diagonal)
        if anywhere(self.comm, stiffness == 0):
            weights = np.where(stiffness > 0, stiffness, np.inf) ** -0.5
            stiffness = np.where(stiffness > 0, stiffness, self._size_of(weights) ** 2)
        return np.where(stiffness > 0, stiffness, 1)

    def _solve(self, load: np.ndarray, adjoint: bool) -> np.ndarray:
        try:
            solver = self._solver
            result = self._apply(solver.solveTranspose if adjoint else solver.solve, load, adjoint)
            code = solver.getConvergedReason()
        except PETSc.Error as error:
            raise _failure(f"PETSc's error {error.ierr}") from error
        if code < 0:
            raise _failure(f"KSPConvergedReason {code}")
        result[self.held] = 0
        if solver.getType() == "preonly":  # it takes a rounding error for a pivot without a word
            miss = load - self.times(result, adjoint)
            if not self.norm(miss) <= _MISS * self.norm(load):
                raise _failure("its result does not solve the equations")
        return result

    def norm(self, load: np.ndarray) -> float:
        """The size of a load where nothing is held, whatever the units of the equations are."""
        return math.sqrt(total(self.comm, np.abs(load * ~self.held) ** 2 / self._stiffness))

    def _apply(self, operation: Any, vector: np.ndarray, conjugate: bool = False) -> np.ndarray:
        vector = np.ascontiguousarray(vector, dtype=self._scalar)
        if self._width == 2:
            self._b.array_w[:] = vector.view(np.float64)
            operation(self._b, self._x)
            return self._x.array_r.real.copy().view(np.complex128)
        self._b.array_w[:] = vector.conj() if conjugate else vector
        operation(self._b, self._x)
        result = self._x.array_r if np.iscomplexobj(vector) else self._x.array_r.real
        return np.conj(result) if conjugate else result.copy()


def _quick_direct_options(dim: int) -> dict[str, Any]:
    """In 2D, nested dissection and a matching take MUMPS longer to find than they save."""
    options = direct_options()
    quick = dim < 3 and options.get("pc_factor_mat_solver_type") == "mumps"
    return options | {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_6": 0} if quick else options


def _in_pairs(values: np.ndarray, turned: np.ndarray, block: int) -> np.ndarray:
    """The real blocks that act on real and imaginary parts, given what 1 and 1j are taken to."""
    columns = np.stack([values, turned], axis=1).reshape(-1, block, block * 2)
    return np.stack([columns.real, columns.imag], axis=2).ravel()


def _failure(cause: str) -> LinearSolverError:
    return LinearSolverError(
        f"the solve with the form's derivative failed ({cause}): check that the problem has one "
        "solution near uh, or pass other petsc_options."
    )
