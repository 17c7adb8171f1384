"""Linear solves with assembled PETSc matrices, which leave PETSc's options as they were."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, reduce, together, total
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery._base.solvers.null_space import NullSpace, check_balance, motions_of

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-13,
    "ksp_max_it": 1000,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
}
_LU = {"ksp_type": "preonly", "pc_type": "lu"}
DIRECT: dict[str, dict[str, Any]] = {
    # MUMPS's default work space is too small for matrices that need much pivoting.
    "mumps": _LU | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200},
    "superlu_dist": _LU | {"pc_factor_mat_solver_type": "superlu_dist"},
    # PETSc's own LU is serial, so each rank factors it all. Its test for pivots depends on units.
    "petsc": _LU | {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 0},
}

_PREFIX = "dolfinx_recovery_"
_FACTORS = ("lu", "cholesky", "redundant")


class LinearSolverError(RuntimeError):
    """PETSc's solver did not converge."""


def destroyed_with(stack: ExitStack, petsc_object: Any) -> Any:
    """Have a PETSc object destroyed when the stack closes. In parallel, Python would leak it."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def direct_options() -> dict[str, Any]:
    """Options for a sparse direct solver that runs on any number of ranks."""
    return DIRECT[next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), "petsc")]


@contextmanager
def krylov_solver(
    matrix: PETSc.Mat, options: Mapping[str, Any], nearby: PETSc.Mat | None = None
) -> Iterator[PETSc.KSP]:
    """A solver for a matrix, preconditioned by that or one ``nearby``.

    Its options are in PETSc's database only while it lives.
    """
    with ExitStack() as stack:
        solver = destroyed_with(stack, PETSc.KSP().create(matrix.comm))
        solver.setOperators(matrix, nearby)
        configure(stack, solver, options)
        yield solver


def configure(stack: ExitStack, solver: Any, options: Mapping[str, Any]) -> None:
    """Give a KSP or a SNES options, which leave PETSc's database when the stack closes."""
    database = PETSc.Options(_PREFIX)
    for name, value in options.items():
        database[name] = value
        stack.callback(database.delValue, name)
    solver.setOptionsPrefix(_PREFIX)
    solver.setFromOptions()


def needs_shifts(options: Mapping[str, Any]) -> bool:
    """Whether options name a direct solver that a zero on the diagonal stops."""
    package = options.get("pc_factor_mat_solver_type")
    return _is_direct(options) and package in (None, "petsc", "superlu_dist")


def with_shifts(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for such a solver once those zeros are shifted.

    A quasi-definite matrix needs no pivoting (Vanderbei 1995), and GMRES makes up for the change.
    """
    return {**options, "ksp_type": "gmres", "ksp_rtol": 1e-6, "ksp_max_it": 100}


def _is_direct(options: Mapping[str, Any]) -> bool:
    return options.get("ksp_type") == "preonly" and options.get("pc_type") in _FACTORS


def to_petsc(entries: la.MatrixCSR, values: np.ndarray, comm: MPI.Comm) -> PETSc.Mat:
    """A square matrix with the pattern of one of DOLFINx's own, and these values."""
    return to_blocks(entries, values, comm).convert("aij")


def to_blocks(
    entries: la.MatrixCSR, values: np.ndarray, comm: MPI.Comm, width: int = 1
) -> PETSc.Mat:
    """The same in PETSc's format for blocks. Each entry may be a block of some ``width``."""
    rows, columns = entries.index_map(0).size_local, entries.index_map(1)
    block = entries.block_size[0] * width
    offsets = entries.indptr[: rows + 1].astype(PETSc.IntType)
    numbers = columns.local_to_global(entries.indices[: offsets[-1]]).astype(PETSc.IntType)
    values = np.asarray(values[: len(numbers) * block**2], dtype=PETSc.ScalarType)
    sizes, arrays = ((rows * block, None),) * 2, (offsets, numbers, values)
    if block == 1:
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    return PETSc.Mat().createBAIJ(sizes, block, csr=arrays, comm=comm)


def suggest_rigid_motions(matrix: PETSc.Mat, space: fem.FunctionSpace) -> None:
    """Tell multigrid which fields of a vector space have little energy. Collective."""
    if space.dofmap.index_map_bs == 1 or not (modes := motions_of(space)).shape[1]:
        return
    _set_near_null_space(space.mesh.comm, matrix, modes)


def _set_near_null_space(comm: MPI.Comm, matrix: PETSc.Mat, modes: np.ndarray) -> None:
    products = reduce(comm, modes.T @ modes)
    modes = modes @ np.linalg.inv(np.linalg.cholesky(products)).T
    with ExitStack() as stack:
        vectors = [destroyed_with(stack, matrix.createVecRight()) for _ in modes.T]
        for vector, mode in zip(vectors, modes.T, strict=True):
            vector.array_w[:] = mode
        near = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
        matrix.setNearNullSpace(destroyed_with(stack, near))


@contextmanager
def assembled_solver(
    comm: MPI.Comm,
    owned: int,
    entries: Sequence[tuple[Any, Any, Any]],
    options: Mapping[str, Any],
    modes: np.ndarray | None = None,
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """A function that solves with a positive definite matrix, on the owned entries of vectors.

    Args:
        comm: The ranks that share the matrix.
        owned: The number of rows that this rank owns.
        entries: Global rows, global columns and values, which broadcast and are added up.
            Negative rows and columns are left out.
        options: PETSc's options.
        modes: For rows in blocks, the fields of little energy, ``(blocks, rows of each, fields)``.
    """
    rows, columns, values = (
        np.concatenate([array.ravel() for array in arrays])
        for arrays in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
    )
    with ExitStack() as stack:
        matrix = destroyed_with(stack, PETSc.Mat().create(comm))
        matrix.setSizes(((owned, None), (owned, None)), 1 if modes is None else modes.shape[1])
        matrix.setType("aij")
        compat.set_entries(matrix, rows, columns, values)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if modes is not None:
            _set_near_null_space(comm, matrix, modes.reshape(owned, modes.shape[2]))
        solver = stack.enter_context(krylov_solver(matrix, options))
        x, b = (destroyed_with(stack, vector) for vector in matrix.createVecs())

        def solve(load: np.ndarray) -> np.ndarray:
            b.array_w[:] = load
            solver.solve(b, x)
            return np.nan_to_num(x.array_r.real, posinf=0, neginf=0)  # a failed solve leaves Inf

        yield solve


@in_real_numbers
def solve_forms(
    a: ufl.Form,
    L: ufl.Form,
    bcs: Sequence[fem.DirichletBC],
    petsc_options: Mapping[str, Any] | None,
    name: str,
    *,
    loads: ufl.Form | None = None,
    strict: bool = False,
) -> fem.Function:
    """Solve ``a == L``, by a direct solver if there are no options. Collective.

    On a piece of the mesh that nothing holds, the solution is the one of mean zero.

    Args:
        a: The bilinear form.
        L: The linear form.
        bcs: The essential conditions.
        petsc_options: Options for the KSP.
        name: The solution's name.
        loads: ``L`` with the loads that ``bcs`` carry, if any do.
        strict: Whether running out of iterations is a failure.

    Raises:
        UnbalancedError: If the loads on such a piece do not add up to zero.
        LinearSolverError: If the solver fails.
    """
    space = a.arguments()[1].ufl_function_space()
    comm = space.mesh.comm
    with together(comm):
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, got {describe(petsc_options)}.")
    solution, bcs = real_function(space, name), list(bcs)
    with ExitStack() as stack:
        system = _System(stack, a, L, bcs)
        null, load = system.null_space, system.load
        if null:
            check_balance(null, load, L if loads is None else loads)
            load = null.remove(load, null.moments, null.modes)
        solve = system.solver(petsc_options or direct_options(), strict)
        result = solve(load)
        if null:
            free = null.modes
            if system.is_lopsided():  # as with convection, where what is free is not constant
                free = np.column_stack([mode - solve(system.times(mode)) for mode in free.T])
            result = null.remove(result, free, null.moments)
    solution.x.array[: len(result)] = result
    for bc in bcs:  # an iterative solver meets them only to its tolerance
        bc.set(solution.x.array)
    solution.x.scatter_forward()
    return solution


class _System:
    """The matrix and the load of ``a == L``. Vectors hold the owned dofs. All is collective.

    DOLFINx assembles them in real numbers, whatever PETSc's scalars are.
    """

    def __init__(
        self, stack: ExitStack, a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]
    ) -> None:
        space, bilinear = a.arguments()[1].ufl_function_space(), compile_form(a)
        self._stack, self._comm = stack, space.mesh.comm
        self._space, owned = space, space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        load = fem.assemble_vector(compile_form(L))
        fem.apply_lifting(load.array, [bilinear], [bcs])
        load.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            bc.set(load.array)
        self.load = load.array[:owned].copy()

        entries = compat.assemble_with_conditions(fem.create_matrix(bilinear), bilinear, bcs)
        if anywhere(self._comm, not np.isfinite(entries.data.sum() + self.load.sum())):
            raise ValueError("the problem's data has NaN or infinite values: check each of them.")
        with ExitStack() as scratch:
            sizes = destroyed_with(scratch, to_petsc(entries, np.abs(entries.data), self._comm))
            self._matrix = destroyed_with(stack, to_petsc(entries, entries.data, self._comm))
            self._x, self._b = (destroyed_with(stack, v) for v in self._matrix.createVecs())
            self.null_space = NullSpace(
                space,
                functools.partial(self._apply, self._matrix.multTranspose),
                functools.partial(self._apply, sizes.multTranspose),
            )
            self._matrix.getDiagonal(self._x)
            diagonal = self._x.array_r.real.copy()
            # The rows of a multiplier get the size of their Schur complement's diagonal.
            self._multipliers = diagonal <= 0
            weights = np.where(self._multipliers, np.inf, diagonal) ** -0.5
            complement = self._apply(sizes.mult, weights) ** 2
            self._stiffness = np.where(self._multipliers, complement - diagonal, diagonal)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The matrix times a vector."""
        return self._apply(self._matrix.mult, vector)

    def is_lopsided(self) -> bool:
        """Whether the modes of `null_space` are free as test functions only."""
        # Far from the origin, a rigid motion is free only to the rounding of the coordinates.
        return any(
            self._norm(self.times(mode))
            > 1e-12 * self._norm(self._stiffness * mode)
            + 10 * self._norm(self._apply(self._matrix.multTranspose, mode))
            for mode in self.null_space.modes.T
        )

    def solver(
        self, options: Mapping[str, Any], strict: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function that finds some solution for a balanced load."""
        null, shifts = self.null_space, np.zeros(len(self.load))
        direct = _is_direct(options)
        if refined := needs_shifts(options) and anywhere(self._comm, self._multipliers):
            # Further rounds make up for the digits that the factors lose.
            shifts, options = 1e-9 * self._multipliers, with_shifts(options)
        if null:  # a spring that holds a piece carries nothing, since the loads balance
            shifts += null.pins(self._stiffness)
        nearby = None
        if refined or null:
            nearby = destroyed_with(self._stack, self._matrix.copy())
            self._b.array_w[:] = np.where(self._multipliers, -shifts, shifts) * self._stiffness
            nearby.setDiagonal(self._b, PETSc.InsertMode.ADD_VALUES)
        if not direct:
            suggest_rigid_motions(nearby or self._matrix, self._space)
        ksp = self._stack.enter_context(krylov_solver(self._matrix, options, nearby))

        def solve(load: np.ndarray) -> np.ndarray:
            result, residual = np.zeros_like(load), load
            for _ in range(3 if refined else 1):
                if null:
                    residual = null.remove(residual, null.moments, null.modes)
                result += self._apply(ksp.solve, residual)
                _check_converged(ksp, strict)
                residual = load - self.times(result)
            # A direct solver takes a rounding error for a pivot, and reports nothing.
            if direct and not self._norm(residual) <= 0.1 * self._norm(load):
                raise ValueError(
                    "the problem's matrix is singular to rounding, and its load has no solution: "
                    "check that the coefficients are positive, and that the conditions hold it."
                )
            return result

        return solve

    def _apply(self, operation: Callable[..., None], vector: np.ndarray) -> np.ndarray:
        self._b.array_w[:] = vector
        operation(self._b, self._x)
        return self._x.array_r.real.copy()

    def _norm(self, load: np.ndarray) -> float:
        """One that does not depend on the units of the equations."""
        squares = load**2 / np.where(self._stiffness > 0, self._stiffness, 1)
        return math.sqrt(total(self._comm, squares))


def _check_converged(solver: PETSc.KSP, strict: bool) -> None:
    reason = solver.getConvergedReason()
    # Running out of iterations is the caller's choice, and the estimators account for it.
    if reason < 0 and (strict or reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
        raise LinearSolverError(
            f"the linear solver failed (KSPConvergedReason {reason}): check that the problem "
            "has one solution, or pass other petsc_options."
        )
