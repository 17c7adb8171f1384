"""From the user's own equation to an answer that meets a tolerance, in one call."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import communicator, describe
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.scalars import in_type
from dolfinx_recovery.adaptivity.loop import Adaptation, Loop
from dolfinx_recovery.adaptivity.posing.following import Following
from dolfinx_recovery.adaptivity.posing.posed_problem import Posed, Problem
from dolfinx_recovery.adaptivity.posing.solving import Solver
from dolfinx_recovery.adaptivity.posing.steering import gradient_estimate
from dolfinx_recovery.adaptivity.refining.cutting import is_curved
from dolfinx_recovery.adaptivity.refining.refinement import (
    Refinement,
    check_list,
    check_refinable,
    halve,
)
from dolfinx_recovery.adaptivity.refining.snapping import Shape, Snap
from dolfinx_recovery.adaptivity.remeshing.cad import Source
from dolfinx_recovery.adaptivity.steps import Cutting
from dolfinx_recovery.bounds import goal_estimate, guaranteed_estimate
from dolfinx_recovery.estimate import Estimate

_MOST_STEPS = 50


def solve_to_tolerance(
    equation: ufl.equation.Equation,
    uh: fem.Function | Sequence[fem.Function],
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    tolerance: float = 0.0,
    relative_tolerance: float = 0.0,
    goal: ufl.Form | None = None,
    dirichlet_data: Any = None,
    tags: Sequence[MeshTags] = (),
    snap: Snap | None = None,
    geometry: Source | Mesh | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_steps: int = _MOST_STEPS,
    max_cells: int | None = None,
    progress: bool | None = None,
) -> Adaptation:
    """Solve an equation on finer and finer meshes, until its estimated error meets a tolerance.

    The problem is posed again on each mesh, with its Constants, Functions, tags and conditions.
    None of your objects changes. UFL expressions are followed exactly, but a Function, in a form or
    in a condition, keeps the data that it has on the first mesh. The estimate is a guaranteed bound
    where there is one. Otherwise it is `goal_estimate`'s or, without a goal, a recovery estimate.

    Args:
        equation: ``a == L`` or ``F == 0``, with UFL forms that have not been compiled.
        uh: A Function of the solution's space, which need not be solved. Newton starts from it.
            For the blocks of a ``MixedFunctionSpace``, the list of them.
        bcs: The Dirichlet conditions. They may hold components, and vertices.
        tolerance: The error to reach: in energy, or in the goal if there is one.
        relative_tolerance: As for `adapt`. The loop stops when either tolerance is met.
        goal: A UFL functional of ``uh``, as for `goal_estimate`.
        dirichlet_data: The exact boundary values as a UFL expression, which each mesh interpolates
            in place of the values of ``bcs``.
        tags: Tags to carry and return. Those in the forms' measures are carried anyway.
        snap: As for `refine`. It may name the tags of a measure too.
        geometry: As for `remesh`. Tags, conditions and DG0 coefficients follow the entities that
            they cover.
        petsc_options: Options for the KSP, and the SNES. Unless they name a ``ksp_type`` or a
            ``pc_type``, the solver is direct when the problem is small, and else CG with multigrid.
        max_steps: As for `adapt`.
        max_cells: As for `adapt`.
        progress: As for `adapt`.

    Returns:
        The last mesh with its ``solution`` and ``estimate``, which is a `GoalEstimate` if there is
        a goal. Reaching a limit is no error: see ``converged``.

    Raises:
        NotImplementedError: Before any solve, for what cannot be carried.
        RuntimeError: If a solve fails.

    Note:
        Collective.
    """
    with together(communicator(*(uh if isinstance(uh, list | tuple) else [uh]))):
        loop = Loop(tolerance, relative_tolerance, max_steps, max_cells, progress)
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, got {describe(petsc_options)}.")
        check_list(tags, "tags")
    problem, solver = Problem(equation, uh, bcs, goal, dirichlet_data, tags), Solver(petsc_options)
    advance: Cutting | Following
    if geometry is None:
        start, advance = _cutting(problem.start, snap)
    else:
        advance = Following(problem, geometry, snap)
        start = advance.start

    if not (tolerance or relative_tolerance or max_cells) and max_steps >= _MOST_STEPS:
        raise ValueError(
            "memory would end before the loop: pass tolerance, relative_tolerance, max_cells or a "
            "smaller max_steps."
        )

    def solve(state: Refinement) -> tuple[fem.Function, Estimate]:
        posed = problem.on(state)
        solver(posed)
        reasons = advance.reasons if isinstance(advance, Following) else ()
        problem.keep(posed.uh, state)
        estimate = _estimate(posed, solver.dual_options, problem.regions(state), reasons)
        found = problem.as_given(posed.uh), estimate
        return in_type(found, np.complex128) if problem.complex_types else found

    result = loop.run(solve, start, advance)
    return dataclasses.replace(result, tags=result.tags[: len(tags)])


def _cutting(start: Refinement, snap: Snap | None) -> tuple[Refinement, Cutting]:
    check_refinable(start.mesh, start.tags)
    shape = None if snap is None else Shape(snap, start.mesh, start.tags)
    if shape is None and compat.coordinate_element(start.mesh).degree > 1:
        if not is_curved(start.mesh):  # later meshes have degree 1, and should share its forms
            start = halve(start, np.empty(0, dtype=np.int32), None)
    return start, Cutting(start.mesh, start.tags, shape)


def _estimate(
    posed: Posed,
    options: Mapping[str, Any] | None,
    regions: MeshTags | None,
    reasons: tuple[str, ...],
) -> Estimate:
    equation, uh, bcs, goal, data, facets = posed
    exact = {"dirichlet_data": data, "dirichlet_facets": facets}
    if goal is None:
        try:
            estimate = guaranteed_estimate(equation, uh, bcs, **exact)
        except NotImplementedError:
            estimate = gradient_estimate(uh, regions)
    else:
        estimate = goal_estimate(equation, uh, bcs, goal=goal, petsc_options=options, **exact)
    if not reasons:
        return estimate
    return dataclasses.replace(estimate, guaranteed=False, reasons=(*estimate.reasons, *reasons))
