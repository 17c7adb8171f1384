"""Solve, estimate, mark and refine, until the estimate meets a tolerance."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.checks import check_count, communicator, describe, same_mesh
from dolfinx_recovery._base.collective import anywhere, largest, together, warn
from dolfinx_recovery.adaptivity.cutting import too_small
from dolfinx_recovery.adaptivity.marking import check_marking, mark
from dolfinx_recovery.adaptivity.refinement import check_refinable, refine
from dolfinx_recovery.estimate import Estimate

_PATIENCE = 4


class Step(NamedTuple):
    """One mesh of an adaptation.

    Attributes:
        cells: Its number of cells, on all ranks.
        total: The estimate on it.
        seconds: The time that the slowest rank took to make it, solve and estimate.
    """

    cells: int
    total: float
    seconds: float


@dataclass(frozen=True, repr=False, eq=False)
class Adaptation:
    """What `adapt` returns. Printed, it says why the loop stopped.

    Attributes:
        mesh: The last mesh that was solved on.
        tags: The tags on it.
        solution: The solution on it.
        estimate: The estimate of that solution's error.
        converged: Whether the estimate meets the tolerance. If not, a limit was reached.
        history: The ``cells``, ``total`` and ``seconds`` of each step.
    """

    mesh: Mesh
    tags: tuple[MeshTags, ...]
    solution: Any
    estimate: Estimate
    converged: bool
    history: tuple[Step, ...]
    _ending: str

    def __repr__(self) -> str:
        size = f"step {len(self.history)}, {self.history[-1].cells:,} cells"
        return f"Adaptation: {self._ending} ({size})\n{self.estimate!r}"


def adapt(
    solve: Callable[..., tuple[Any, Estimate]],
    mesh: Mesh,
    *,
    tags: Sequence[MeshTags] = (),
    tolerance: float = 0.0,
    relative_tolerance: float = 0.0,
    fraction: float = 0.5,
    strategy: str = "doerfler",
    max_steps: int = 50,
    max_cells: int | None = None,
    progress: bool | None = None,
) -> Adaptation:
    """Refine a mesh where the error is, until the estimate is at most a tolerance.

    Args:
        solve: Called as ``solve(mesh, *tags)``. It returns a solution, which may be anything, and
            an `Estimate` on that mesh.
        mesh: The first mesh, of straight triangles or tetrahedra.
        tags: Its tags, which are carried to each new mesh.
        tolerance: The absolute error to reach, in the estimate's norm.
        relative_tolerance: The value of `Estimate.relative` to reach, such as 0.01 for 1%. The loop
            stops when either tolerance is met.
        fraction: As for `mark`.
        strategy: As for `mark`.
        max_steps: The most calls of ``solve``.
        max_cells: Stop rather than solve on a refined mesh with more cells than this.
        progress: Whether rank 0 prints a line for each step. By default it does in a terminal or
            a notebook.

    Returns:
        The last mesh with its solution and estimate, and the history. Reaching a limit is no
        error: see ``converged``.

    Note:
        Collective.
    """
    comm = communicator(mesh)
    with together(comm):
        check_marking(fraction, strategy)
        _check_options(solve, tolerance, relative_tolerance, max_steps, max_cells)
    check_refinable(mesh, tags)
    shown = comm.rank == 0 and (_is_watched() if progress is None else progress)

    history: list[Step] = []
    start = time.perf_counter()
    while True:
        result = solve(mesh, *tags)
        with together(comm):
            solution, estimate = _unpack(result, mesh)
        seconds, start = largest(comm, time.perf_counter() - start), time.perf_counter()
        history.append(Step(_count_cells(mesh), float(estimate.total), seconds))
        if shown:
            print(_progress_line(history, estimate), flush=True)
        # A solution can be zero on a mesh that is too coarse to see the load, but not for long.
        if relative_tolerance and estimate.relative is None and len(history) == _PATIENCE:
            warn(
                "relative_tolerance has no effect: the estimate has no `relative`, since the size "
                "of the solution is zero or unknown. Pass an absolute tolerance."
            )

        converged = not anywhere(
            comm, estimate.total > _aim(estimate, tolerance, relative_tolerance)
        )
        if converged or len(history) == max_steps:
            ending = "met the tolerance" if converged else "stopped at max_steps"
            break
        cells = mark(estimate, fraction, strategy=strategy)
        if not anywhere(comm, len(cells)):
            raise ValueError("the estimate's total is positive, but all its indicators are zero.")
        if too_small(mesh, cells):
            ending = "stopped at cells too small to refine in double precision"
            break
        refined = refine(mesh, cells, tags=tags)
        if max_cells is not None and _count_cells(refined.mesh) > max_cells:
            ending = "stopped at max_cells"
            break
        mesh, tags = refined.mesh, refined.tags
        del result, solution, estimate  # their memory is free for the next, larger solve

    if shown:
        print(ending, flush=True)
    return Adaptation(mesh, tuple(tags), solution, estimate, converged, tuple(history), ending)


def _aim(estimate: Estimate, tolerance: float, relative_tolerance: float) -> float:
    """The total that would meet either tolerance."""
    if not (relative_tolerance and estimate.relative):
        return tolerance
    return max(tolerance, relative_tolerance * estimate.total / estimate.relative)


def _check_options(
    solve: Any, tolerance: Any, relative: Any, max_steps: Any, max_cells: Any
) -> None:
    if not callable(solve):
        raise TypeError(f"solve must be a function of the mesh, got {describe(solve)}.")
    for name, value in (("tolerance", tolerance), ("relative_tolerance", relative)):
        if not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, got {describe(value)}.")
        if not float(value) >= 0:
            raise ValueError(f"{name} must be at least 0, got {value}.")
    check_count(max_steps, "max_steps", least=1)
    if max_cells is not None:
        check_count(max_cells, "max_cells", least=1)


def _unpack(result: Any, mesh: Mesh) -> tuple[Any, Estimate]:
    is_list = isinstance(result, tuple | list)
    if not (is_list and len(result) == 2 and isinstance(result[1], Estimate)):
        found = f"({', '.join(map(describe, result))})" if is_list else describe(result)
        raise TypeError(
            f"solve must return (solution, estimate) with an Estimate, got {found}. Put several "
            "solutions in one tuple."
        )
    solution, estimate = result
    if not same_mesh(estimate.indicators.function_space.mesh, mesh):
        raise ValueError(
            "solve returned an estimate on another mesh: make its spaces and forms on the mesh "
            "that it is called with."
        )
    if not np.isfinite(estimate.total):
        raise ValueError("solve returned a NaN or infinite estimate: check its data and solver.")
    return solution, estimate


def _count_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stdout is not None and sys.stdout.isatty())


def _progress_line(history: list[Step], estimate: Estimate) -> str:
    cells, total, seconds = history[-1]
    error = f"error {'<=' if estimate.guaranteed else '~'} {total:.3e}"
    return f"step {len(history):>3}  {cells:>11,} cells  {error}  {seconds:>7.2f} s"
