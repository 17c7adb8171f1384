"""A goal's error as users ask for it: a proven interval if there is one, and else an estimate."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_recovery._base.scalars import in_type
from dolfinx_recovery._base.schemes.submeshes import ParentData
from dolfinx_recovery.bounds.goals.bounding import Unproven, bound_goal
from dolfinx_recovery.dual_weighted import dual_weighted_estimate
from dolfinx_recovery.estimate import GoalEstimate


def goal_estimate(
    equation: ufl.equation.Equation,
    uh: fem.Function | Sequence[fem.Function],
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    goal: ufl.Form,
    petsc_options: Mapping[str, Any] | None = None,
    dirichlet_data: Any = None,
    dirichlet_facets: npt.ArrayLike | None = None,
    entity_maps: Any = None,
) -> GoalEstimate:
    """Enclose the exact value of a quantity of interest, or estimate its error.

    For diffusion and linear elasticity, the interval is proven. Its width is about the product of
    the energy errors of ``uh`` and of the dual solution. Any other form and goal get the residual,
    weighted with a dual solution of one degree more, and ``guaranteed=False``.

    Args:
        equation: ``a == L`` or ``F == 0``, with UFL forms that have not been compiled.
        uh: The solution. For the blocks of a ``MixedFunctionSpace``, or the collapsed parts of a
            mixed Function, the list of them.
        bcs: Its Dirichlet conditions.
        goal: A UFL functional of ``uh``. The proof covers a mean, such as ``uh * dx(3)``; a
            boundary flux or a reaction, such as ``dot(k * grad(uh), n) * ds(2)``; a multiple of
            the energy; and a sum of these.
        petsc_options: Options for the dual problem's KSP. The default is a direct solver. A proven
            interval holds however loosely it is solved.
        dirichlet_data: The exact boundary values, as a UFL expression; for a mixed space, also a
            list with one or ``None`` for each field. Without it, the problem has the boundary
            values that ``bcs`` hold.
        dirichlet_facets: All Dirichlet facets, as for `guaranteed_estimate`.
        entity_maps: As for `guaranteed_estimate`.

    Returns:
        The interval, its centre as ``value`` and its half width as ``total``. The indicators share
        that width among the cells.

    Raises:
        RuntimeError: If the dual solve fails.

    Note:
        Collective.
    """
    parent, bcs = ParentData(uh, entity_maps), list(bcs) if isinstance(bcs, Iterable) else bcs
    problem = parent.of(equation), uh, bcs, parent.of(goal), petsc_options
    exact = parent.of(dirichlet_data), dirichlet_facets
    found: GoalEstimate | Unproven = Unproven(())
    if isinstance(uh, fem.Function) and not uh.ufl_element().is_mixed:
        try:
            found = bound_goal(*problem, *exact)
        except NotImplementedError:  # raised on all ranks together
            pass
    if isinstance(found, GoalEstimate):
        return found
    if found.primal is None:
        return dual_weighted_estimate(*problem, *exact, found.reasons)
    estimate = dual_weighted_estimate(*problem, *exact, found.reasons, found.primal.upper)
    flux = in_type(found.primal.flux, estimate.indicators.x.array.dtype.type)
    return dataclasses.replace(estimate, flux=flux)
