"""The matrix-free conjugate gradient solver: PETSc's, on shells that call kernels."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_recovery._base.solvers import destroyed_with

Operator = Callable[[np.ndarray, np.ndarray], None]
"""Reads the owned entries of one vector, and overwrites those of another."""


@dataclass(frozen=True)
class Stop:
    """When to stop. No rule depends on the partition.

    Attributes:
        steps: After this many steps.
        residual: When the preconditioned residual has fallen by this factor.
        gain: When two steps together gain less than this share of what is being minimised. One
            step would not do: on stretched cells one can stall and the next gain much.
    """

    steps: int = 1000
    residual: float = 1e-13
    gain: float = 0.0


class _Shell:
    """An operator as petsc4py's context of a matrix or a preconditioner."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def mult(self, _owner: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._operator(x.array_r, y.array_w)

    apply = mult


def conjugate_gradients(
    comm: MPI.Comm,
    apply: Operator,
    precondition: Operator,
    load: np.ndarray,
    stop: Stop,
    distance: float | None = None,
) -> tuple[np.ndarray, int]:
    """Solve from zero, and return the owned entries of the solution and the number of steps.

    Args:
        comm: The ranks that share the vectors.
        apply: The matrix.
        precondition: An approximation of its inverse.
        load: The owned entries of the right-hand side.
        stop: When to stop.
        distance: For a least-squares problem, the squared distance at the start. Gains count
            against what is left of it, or without it against the solution's energy.
    """
    solution, gained, residuals = np.zeros_like(load), [0.0], []
    with ExitStack() as stack:
        b = destroyed_with(stack, PETSc.Vec().createWithArray(load, comm=comm))
        x = destroyed_with(stack, PETSc.Vec().createWithArray(solution, b.sizes, comm=comm))

        def converged(_solver: PETSc.KSP, step: int, residual: float) -> bool:
            residuals.append(residual)
            if step >= stop.steps or residual <= stop.residual * residuals[0]:
                return True
            if step == 0 or stop.gain == 0:
                return False
            gained.append(x.dot(b))
            size = gained[-1] if distance is None else distance - gained[-1]
            return step > 1 and gained[-1] - gained[-3] <= stop.gain * size

        matrix = PETSc.Mat().createPython((b.sizes, b.sizes), _Shell(apply), comm=comm)
        destroyed_with(stack, matrix).setUp()
        solver = destroyed_with(stack, PETSc.KSP().create(comm))
        solver.setOptionsPrefix("dolfinx_recovery_cg_")
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.setTolerances(max_it=stop.steps + 1)
        solver.setConvergenceTest(converged)
        preconditioner = destroyed_with(stack, solver.getPC())
        preconditioner.setType("python")
        preconditioner.setPythonContext(_Shell(precondition))
        solver.solve(b, x)
        return solution, max(len(residuals) - 1, 0)
