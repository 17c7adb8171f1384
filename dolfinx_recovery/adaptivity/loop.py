"""Solve, estimate, mark and refine, until the estimate meets a tolerance."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.checks import check_count, check_mesh, communicator, describe, same_mesh
from dolfinx_recovery._base.collective import anywhere, largest, together, warn
from dolfinx_recovery.adaptivity.marking import check_marking, check_tolerance
from dolfinx_recovery.adaptivity.refining.refinement import Refinement, check_refinable
from dolfinx_recovery.adaptivity.refining.snapping import Shape, Snap
from dolfinx_recovery.adaptivity.remeshing.cad import Source
from dolfinx_recovery.adaptivity.steps import AT_MAX_CELLS, Cutting, Remeshing
from dolfinx_recovery.estimate import Estimate, html_table

_PATIENCE = 4  # steps. A solution can be zero on a mesh that is too coarse to see the load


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
    """What `adapt` and `solve_to_tolerance` return. Printed, it says why the loop stopped.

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
        return f"{self._title()}\n{self.estimate!r}"

    def _repr_html_(self) -> str:
        rows = [
            (str(number), f"{cells:,}", f"{total:.3e}", f"{seconds:.2f}")
            for number, (cells, total, seconds) in enumerate(self.history, start=1)
        ]
        if len(rows) > 10:
            rows[3:-6] = [("...",) * 4]
        heads = ("step", "cells", "error", "seconds")
        return html_table(self._title(), heads, rows) + self.estimate._repr_html_()

    def _title(self) -> str:
        size = f"step {len(self.history)}, {self.history[-1].cells:,} cells"
        return f"Adaptation: {self._ending} ({size})"


def adapt(
    solve: Callable[..., tuple[Any, Estimate]],
    mesh: Mesh,
    *,
    tags: Sequence[MeshTags] = (),
    tolerance: float = 0.0,
    relative_tolerance: float = 0.0,
    fraction: float = 0.5,
    strategy: str = "doerfler",
    snap: Snap | None = None,
    geometry: Source | Mesh | None = None,
    max_steps: int = 50,
    max_cells: int | None = None,
    progress: bool | None = None,
) -> Adaptation:
    """Refine a mesh where the error is, until the estimate is at most a tolerance.

    Args:
        solve: Called as ``solve(mesh, *tags)``. It returns a solution, which may be anything, and
            an `Estimate` on that mesh.
        mesh: The first mesh. Its cells may be curved, and must be simplices unless Gmsh remeshes.
        tags: Its tags, which are carried to each new mesh.
        tolerance: The absolute error to reach, in the estimate's norm.
        relative_tolerance: The value of `Estimate.relative` to reach, such as 0.01 for 1%. The loop
            stops when either tolerance is met.
        fraction: As for `mark`.
        strategy: As for `mark`.
        snap: As for `refine`. Without it or ``geometry``, there is a warning if a boundary that
            looks like a coarse polygon of a curve is refined.
        geometry: As for `remesh`, which then makes each mesh, in place of `mark` and `refine`.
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
    with together(communicator(mesh)):
        check_mesh(mesh)
        check_marking(fraction, strategy)
        if not callable(solve):
            raise TypeError(f"solve must be a function of the mesh, got {describe(solve)}.")
        loop = Loop(tolerance, relative_tolerance, max_steps, max_cells, progress)
    advance: Cutting | Remeshing
    if geometry is None:
        check_refinable(mesh, tags)
        shape = None if snap is None else Shape(snap, mesh, tags)
        advance = Cutting(mesh, tags, shape, fraction, strategy)
    else:
        advance = Remeshing(geometry, mesh, tags, snap)
    return loop.run(
        lambda on: solve(on.mesh, *on.tags), Refinement(mesh, advance.tags, ()), advance
    )


@dataclass(frozen=True)
class Loop:
    """When to stop, and whether to report: the checked options of `adapt`."""

    tolerance: float
    relative_tolerance: float
    max_steps: int
    max_cells: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        check_tolerance(self.tolerance, "tolerance")
        check_tolerance(self.relative_tolerance, "relative_tolerance")
        check_count(self.max_steps, "max_steps", least=1)
        if self.max_cells is not None:
            check_count(self.max_cells, "max_cells", least=1)

    def run(
        self,
        solve: Callable[[Refinement], Any],
        state: Refinement,
        advance: Callable[[Refinement, Estimate, float, float], Refinement | str],
    ) -> Adaptation:
        """Solve on a mesh, and advance to the next one, until the end. Collective."""
        comm, max_cells = state.mesh.comm, self.max_cells or math.inf
        shown = comm.rank == 0 and (_is_watched() if self.progress is None else self.progress)
        history: list[Step] = []
        start = time.perf_counter()
        while True:
            result = solve(state)
            with together(comm):
                solution, estimate = _unpack(result, state.mesh)
            seconds, start = largest(comm, time.perf_counter() - start), time.perf_counter()
            history.append(Step(_count_cells(state.mesh), float(estimate.total), seconds))
            if shown:
                print(_progress_line(history, estimate), flush=True)

            aim = self._aim(estimate, len(history))
            converged = not anywhere(comm, estimate.total > aim)
            if converged or len(history) == self.max_steps:
                ending = "met the tolerance" if converged else "stopped at max_steps"
                break
            if self._is_sizeless(estimate, len(history)) and not self.tolerance:
                ending = "stopped, since the estimate has no relative size"
                break
            if not anywhere(comm, estimate.indicators.x.array):
                raise ValueError(
                    "the estimate's total is positive, but all its indicators are zero."
                )
            new = advance(state, estimate, aim, max_cells)
            if isinstance(new, str) or _count_cells(new.mesh) > max_cells:
                ending = new if isinstance(new, str) else AT_MAX_CELLS
                break
            state = new
            del result, solution, estimate  # their memory is free for the next, larger solve

        if shown:
            print(ending, flush=True)
        return Adaptation(*state[:2], solution, estimate, converged, tuple(history), ending)

    def _aim(self, estimate: Estimate, step: int) -> float:
        """The total that would meet either tolerance."""
        if self.relative_tolerance and estimate.relative:
            return max(self.tolerance, self.relative_tolerance * estimate.total / estimate.relative)
        if self._is_sizeless(estimate, step):
            warn(
                "relative_tolerance has no effect: the estimate has no `relative`, since the size "
                "of the solution is zero or unknown. Pass an absolute tolerance."
            )
        return self.tolerance

    def _is_sizeless(self, estimate: Estimate, step: int) -> bool:
        return self.relative_tolerance > 0 and estimate.relative is None and step == _PATIENCE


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
