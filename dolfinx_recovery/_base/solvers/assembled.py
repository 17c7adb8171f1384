"""Linear solves with assembled PETSc matrices, which leave PETSc's options as they were."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.expressions.sampling import compile_form
from dolfinx_recovery._base.functions import real_function

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-13,
    "ksp_max_it": 1000,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
}

_PREFIX = "dolfinx_recovery_"


def destroyed_with(stack: ExitStack, petsc_object: Any) -> Any:
    """Have a PETSc object destroyed when the stack closes. In parallel, Python would leak it."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def direct_options() -> dict[str, Any]:
    """Options for a sparse direct solver that pivots and runs in parallel, if PETSc has one."""
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            # MUMPS's default work space is too small for matrices that need much pivoting.
            return options | {"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 200}
    return options


@contextmanager
def krylov_solver(matrix: PETSc.Mat, options: Mapping[str, Any]) -> Iterator[PETSc.KSP]:
    """A solver for a matrix. Its options are in PETSc's database only while it lives."""
    database = PETSc.Options(_PREFIX)
    with ExitStack() as stack:
        for name, value in options.items():
            database[name] = value
            stack.callback(database.delValue, name)
        solver = destroyed_with(stack, PETSc.KSP().create(matrix.comm))
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(matrix)
        solver.setFromOptions()
        yield solver


@contextmanager
def assembled_solver(
    comm: MPI.Comm, owned: int, entries: Sequence[tuple[Any, Any, Any]], options: Mapping[str, Any]
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """A function that solves with a positive definite matrix, on the owned entries of vectors.

    Args:
        comm: The ranks that share the matrix.
        owned: The number of rows that this rank owns.
        entries: Global rows, global columns and values, which broadcast and are added up.
            Negative rows and columns are left out.
        options: PETSc's options.
    """
    rows, columns, values = (
        np.concatenate([array.ravel() for array in arrays])
        for arrays in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
    )
    with ExitStack() as stack:
        matrix = destroyed_with(stack, PETSc.Mat().create(comm))
        matrix.setSizes(((owned, None), (owned, None)))
        matrix.setType("aij")
        compat.set_entries(matrix, rows, columns, values)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = stack.enter_context(krylov_solver(matrix, options))
        x, b = (destroyed_with(stack, vector) for vector in matrix.createVecs())

        def solve(load: np.ndarray) -> np.ndarray:
            b.array_w[:] = load
            solver.solve(b, x)
            return np.nan_to_num(x.array_r.real, posinf=0, neginf=0)  # a failed solve leaves Inf

        yield solve


def solve_forms(
    a: ufl.Form,
    L: ufl.Form,
    bcs: Sequence[fem.DirichletBC],
    petsc_options: Mapping[str, Any] | None,
    name: str,
) -> fem.Function:
    """Solve ``a == L``, by a direct solver if there are no options."""
    space = a.arguments()[1].ufl_function_space()
    with together(space.mesh.comm):
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, got {describe(petsc_options)}.")
    solution, bcs, bilinear = real_function(space, name), list(bcs), compile_form(a)
    with ExitStack() as stack:
        matrix = destroyed_with(stack, petsc.assemble_matrix(bilinear, bcs=bcs))
        matrix.assemble()
        load = destroyed_with(stack, petsc.assemble_vector(compile_form(L)))
        petsc.apply_lifting(load, [bilinear], [bcs])
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(load, bcs)
        if anywhere(space.mesh.comm, not load.norm() + matrix.norm() < float("inf")):
            raise ValueError("the problem's data has NaN or infinite values: check each of them.")
        solver = stack.enter_context(krylov_solver(matrix, petsc_options or direct_options()))
        result = destroyed_with(stack, matrix.createVecRight())
        solver.solve(load, result)
        reason = solver.getConvergedReason()
        # Running out of iterations is the caller's choice, and the estimators account for it.
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise RuntimeError(
                f"the linear solver failed (KSPConvergedReason {reason}): check that the problem "
                "has one solution, or pass other petsc_options."
            )
        solution.x.array[: result.getLocalSize()] = result.array_r
    for bc in bcs:  # an iterative solver meets them only to its tolerance
        bc.set(solution.x.array)
    solution.x.scatter_forward()
    return solution
