"""Bounds on the error in a quantity of interest, from those of a primal and a dual problem."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import together, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.forms.integrals import residual_at
from dolfinx_recovery._base.forms.joined_tags import JoinedTags
from dolfinx_recovery._base.forms.validation import check_dirichlet_data
from dolfinx_recovery._base.functions import cell_space, indicators_from
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery._base.schemes.readers import read_form
from dolfinx_recovery.bounds.cell_means import ROUNDING
from dolfinx_recovery.bounds.family import BoundaryExtension
from dolfinx_recovery.bounds.goals.boundary_work import residual_at_extension
from dolfinx_recovery.bounds.goals.dual import Dual, multiple_of, solve_dual
from dolfinx_recovery.bounds.goals.goal_terms import read_goal
from dolfinx_recovery.bounds.goals.interval import Interval
from dolfinx_recovery.bounds.goals.linear_goal import NONLINEAR_GOAL, LinearGoal, enclose_goal
from dolfinx_recovery.bounds.upper_bound import Bound, Bounds, enclosure_share
from dolfinx_recovery.estimate import GoalEstimate, relative_to

NONCONFORMING = "A goal's interval is not proven for DG, Crouzeix-Raviart or Nitsche's methods."
CONVECTED_DATA = "With convection, a goal's interval is not proven for dirichlet_data."

_FINE = 1e-3  # a goal's error is far below the energy's, so boundary values are enclosed to less


class Unproven(NamedTuple):
    """Why a goal has no interval, and the bound on the energy error if that was found."""

    reasons: tuple[str, ...]
    primal: Bounds | None = None


@in_real_numbers
def bound_goal(
    equation: ufl.equation.Equation,
    uh: fem.Function,
    bcs: Iterable[fem.DirichletBC],
    goal: ufl.Form,
    petsc_options: Mapping[str, Any] | None,
    dirichlet_data: Any,
    dirichlet_facets: npt.ArrayLike | None,
) -> GoalEstimate | Unproven:
    """`goal_estimate`, as far as a family's bound serves. Collective.

    Raises:
        NotImplementedError: If no family reads the problem, or the goal.
    """
    joined = JoinedTags(uh)
    primal = read_form(joined.of(equation), uh, bcs, dirichlet_facets)
    if not primal.conforming or (primal.convective and dirichlet_data is not None):
        return Unproven((CONVECTED_DATA if primal.conforming else NONCONFORMING,))
    if primal.reasons and uh.ufl_shape:
        return Unproven(primal.reasons)
    with together(primal.comm):
        data = check_dirichlet_data(dirichlet_data, primal.solution)
    written = read_goal(joined.of(goal), uh, primal)
    primal.update()
    linear, given = LinearGoal(primal, written, data), primal.solution.x.array.copy()
    dual_sign, moved = linear.dual_sign(), primal.boundary_gap is not None

    bound, parts = Bound(primal, lower=dual_sign != 0), {}
    first = bound.inspected(forward := bound.evaluate())
    if forward.reasons or NONLINEAR_GOAL in linear.reasons:
        return Unproven((*first.reasons, *linear.reasons), first)
    if moved:  # the error must vanish on the Dirichlet facets
        parts["dirichlet"] = first.parts["dirichlet"]
        primal.solution.x.array[primal.supports.constrained] += primal.boundary_gap
        primal.boundary_gap, linear.frozen.x.array[:] = None, primal.solution.x.array
        forward = bound.evaluate()
    extension = None if data is None else bound.family.extension(data - primal.solution)
    del bound
    if dual_sign:
        dual = multiple_of(primal, forward, dual_sign * linear.energy)
    else:
        dual = solve_dual(linear, forward, petsc_options)

    # J(u) = B(e_u, e_z) + G(uh) - F(uh; zh), with zh = dual.factor * dual.form.solution
    interval, squares = Interval(primal.comm, primal.halo.owned), forward.squares
    interval.add_between(*dual.product, dual.shares)
    allowed = enclosure_share(primal) * interval.half_width
    direct = enclose_goal(primal, linear.goal, lambda value: allowed + ROUNDING * abs(value))
    allowed += ROUNDING * abs(direct.value)
    residual = residual_at(primal, dual.form.solution).enclose(lambda _: allowed / abs(dual.factor))
    interval.add_integral(1, direct)
    interval.add_integral(-dual.factor, residual)
    interval.value -= dual.factor * primal.point_work(dual.form.solution)
    if extension is not None:
        squares = squares + (
            found := _add_boundary_values(interval, linear, forward, dual, extension)
        )
        parts["dirichlet"] = math.sqrt(total(primal.comm, found))
    least, most = (end * total(primal.comm, squares) for end in linear.excess)
    interval.add_between(least, most, squares)
    products = forward.energy_scale * dual.energy_scale + 64 * forward.upper * dual.upper
    interval.add_rounding(products, primal.geometry.offset())

    if moved or linear.goal is not written:
        primal.solution.x.array[:] = given
        direct = enclose_goal(primal, written, lambda _: allowed)
    reasons = (*first.reasons, *forward.reasons, *dual.reasons, *linear.reasons, *interval.reasons)
    value, squares = interval.value, interval.half_width * interval.shares
    width, indicators = indicators_from(cell_space(primal.mesh), squares)
    return GoalEstimate(
        total=width,
        indicators=indicators,
        guaranteed=not reasons,
        reasons=tuple(dict.fromkeys(reasons)),
        parts={
            "primal": forward.upper,
            "dual": dual.upper,
            **parts,
            "quadrature": interval.quadrature,
        },
        flux=forward.flux,
        relative=relative_to(abs(value), width),
        rate=2 * primal.degree,
        value=value,
        interval=(value - width, value + width),
        correction=value - direct.value,
    )


def _add_boundary_values(
    interval: Interval, linear: LinearGoal, forward: Bounds, dual: Dual, error: BoundaryExtension
) -> np.ndarray:
    """Add what an error in the Dirichlet values adds to the goal. Returns its cells' energies."""
    primal, energy = linear.form, linear.energy
    energies = error.energies(Aim(_FINE * forward.upper, enclosure_share(primal)))
    square, pieces = total(primal.comm, energies.squares), error.components()
    interval.reasons += energies.reasons
    interval.add_integral(-dual.factor, residual_at_extension(dual.form, pieces))
    if energy:
        interval.add_integral(energy, residual_at_extension(primal, pieces))
    crossed = math.sqrt(square) * (dual.upper + abs(energy) * forward.upper)
    low, high = sorted([0, energy * square])
    # Finer cells along the boundary, or where the two errors are, reduce such a product.
    shares = energies.squares / (square or 1) + dual.shares / (total(primal.comm, dual.shares) or 1)
    interval.add_between(low - crossed, high + crossed, shares)
    return energies.squares
