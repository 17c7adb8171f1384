"""Bounds on the error in a quantity of interest, from those of a primal and a dual problem."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.checks import describe, lives_on
from dolfinx_recovery._base.collective import together, total
from dolfinx_recovery._base.expressions.symbolic import contains, is_affine
from dolfinx_recovery._base.forms.integrals import residual_at
from dolfinx_recovery._base.forms.load_balance import UnbalancedError
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import cell_space, indicators_from, real_function
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery._base.solvers.assembled import solve_forms
from dolfinx_recovery.bounds.cell_means import ROUNDING
from dolfinx_recovery.bounds.goal_value import enclose_goal, with_accurate_rules
from dolfinx_recovery.bounds.upper_bound import Bound, enclosure_share
from dolfinx_recovery.estimate import GoalEstimate, relative_to

NONLINEAR_GOAL = "The goal is nonlinear in the solution, and has been linearised."
UNBOUNDED_GOAL = "The goal, or the residual at the dual solution, cannot be enclosed near {}."


@in_real_numbers
def goal_estimate(
    equation: ufl.equation.Equation,
    uh: fem.Function,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    goal: ufl.Form,
    petsc_options: Mapping[str, Any] | None = None,
    dirichlet_facets: npt.ArrayLike | None = None,
) -> GoalEstimate:
    """Enclose the exact value of a quantity of interest.

    The problem is the one that `guaranteed_estimate` bounds, with the boundary values that
    ``bcs`` hold. The interval's width is about the product of the energy errors of ``uh`` and of
    the dual solution.

    Args:
        equation: ``a == L`` or ``F == 0``, as for `guaranteed_estimate`.
        uh: The solution.
        bcs: Its Dirichlet conditions.
        goal: A UFL functional of ``uh``, such as ``uh * dx(3)`` or ``uh * ds(2)``. A nonlinear one
            is linearised, and is not guaranteed.
        petsc_options: Options for the dual problem's KSP. The default is a direct solver. The
            interval holds however loosely it is solved.
        dirichlet_facets: All Dirichlet facets, as for `guaranteed_estimate`.

    Returns:
        The interval, its centre as ``value`` and its half width as ``total``. The indicators share
        that width among the cells, and ``parts`` has the two energy bounds; ``quadrature``, its
        own share of the width; and ``dirichlet``, if the solver left the boundary values off.

    Note:
        Collective.
    """
    primal = WeakForm(equation, uh, bcs, dirichlet_facets, vectors=True)
    with together(primal.comm):
        goal = _exactly_integrated(goal, uh, primal)
    primal.update()
    bound = Bound(primal)
    forward, parts = bound.inspected(bound.evaluate()), {}
    reasons = list(forward.reasons)
    if primal.boundary_gap is not None:  # the error must vanish on the Dirichlet facets
        parts["dirichlet"] = forward.parts["dirichlet"]
        primal.solution.x.array[primal.supports.constrained] += primal.boundary_gap
        primal.boundary_gap = None
        forward = bound.evaluate()
    del bound
    try:
        dual = _solve_dual(primal, goal, petsc_options)
        backward = Bound(dual).evaluate()
    except UnbalancedError:
        raise ValueError(
            "the goal changes when a constant is added to the solution, or a rigid motion that "
            "nothing holds: choose a goal such as a difference of two means."
        ) from None

    reasons += [*forward.reasons, *backward.reasons]
    if not all(is_affine(integral.integrand(), primal.solution) for integral in goal.integrals()):
        reasons.append(NONLINEAR_GOAL)
    eta_u, eta_z = forward.upper, backward.upper
    low, high, ratio = -eta_u * eta_z, eta_u * eta_z, eta_z / eta_u if eta_u * eta_z > 0 else 1.0
    if high > 0 and not (forward.reasons or backward.reasons):
        ends = _polarise(primal, dual, math.sqrt(ratio))
        if max(low, ends[0]) <= min(high, ends[1]):  # rounding can cross them
            low, high = max(low, ends[0]), min(high, ends[1])

    # J(u) - J(uh) = B(e_u, e_z) - F(uh; zh)
    allowed = enclosure_share(primal) * (high - low) / 2
    direct = enclose_goal(goal, primal, lambda value: allowed + ROUNDING * abs(value))
    allowed += ROUNDING * abs(direct.value)
    correction = residual_at(primal, dual.solution).enclose(lambda _: allowed)
    reasons += [UNBOUNDED_GOAL.format(each.place) for each in (direct, correction) if each.place]
    value = direct.value - correction.value - primal.point_work(dual.solution) + (low + high) / 2
    parts["quadrature"] = direct.error + correction.error
    terms = abs(direct.value) + abs(correction.value) + eta_u * eta_z
    rounding = ROUNDING * (terms + forward.energy_scale * backward.energy_scale / 64)
    shares = ratio * forward.squares + backward.squares / ratio
    if total(primal.comm, shares) == 0:
        shares = np.ones_like(shares)
    shares *= ((high - low) / 2 + rounding) / total(primal.comm, shares)
    shares += direct.shares + correction.shares
    width = total(primal.comm, shares)
    width, indicators = indicators_from(cell_space(primal.mesh), width * shares)
    return GoalEstimate(
        total=width,
        indicators=indicators,
        guaranteed=not reasons,
        reasons=tuple(dict.fromkeys(reasons)),
        parts={"primal": eta_u, "dual": eta_z, **parts},
        flux=forward.flux,
        relative=relative_to(abs(value), width),
        rate=2 * primal.degree,
        value=value,
        interval=(value - width, value + width),
    )


def _exactly_integrated(goal: Any, uh: fem.Function, form: WeakForm) -> ufl.Form:
    """The goal of the form's solution, with the bound's quadrature."""
    if not isinstance(goal, ufl.Form):
        raise TypeError(
            f"goal must be a UFL functional such as `uh * dx`, not compiled, got {describe(goal)}."
        )
    if goal.arguments() or not any(contains(i.integrand(), uh) for i in goal.integrals()):
        raise ValueError("goal must be written in uh, with no test or trial function: `uh * dx`.")
    if not lives_on(goal, form.mesh):
        raise ValueError("goal has a Function or a measure of another mesh: use that of uh.")
    return with_accurate_rules(ufl.replace(goal, {uh: form.solution}), form)


def _solve_dual(primal: WeakForm, goal: ufl.Form, options: Mapping[str, Any] | None) -> WeakForm:
    """The form of ``B(v, z) = J(v)``, with its discrete solution."""
    space, solution = primal.space, primal.solution
    v, z = ufl.TestFunction(space), ufl.TrialFunction(space)
    change = expand_derivatives(ufl.derivative(primal.as_written(), solution, z))
    a, L = ufl.adjoint(change), expand_derivatives(ufl.derivative(goal, solution, v))
    supports, zh = primal.supports.homogeneous(), real_function(space, "dual")
    bcs = supports.bcs
    try:
        dual = WeakForm(a == L, zh, supports, vectors=True)
    except NotImplementedError:
        raise NotImplementedError(
            "goal must integrate uh or its gradient over dx, or uh over ds. Other quantities are "
            "not bounded by the energy norm: write a boundary flux as an integral over cells, "
            "against a function that is 1 on that boundary."
        ) from None
    zh.x.array[:] = solve_forms(a, L, bcs, options, "dual").x.array
    dual.update()
    return dual


def _polarise(primal: WeakForm, dual: WeakForm, s: float) -> tuple[float, float]:
    """Enclose B(e_u, e_z), which is (|||s e_u + e_z / s|||^2 - |||s e_u - e_z / s|||^2) / 4."""
    weights = [fem.Constant(primal.mesh, np.float64(s)) for _ in range(2)]
    form = primal.combined_with(dual, *weights)
    bound, squares = Bound(form, lower=True), []
    for t in (1 / s, -1 / s):
        weights[1].value = t
        form.solution.x.array[:] = s * primal.solution.x.array + t * dual.solution.x.array
        try:
            bounds = bound.evaluate()
        except UnbalancedError:  # the two loads cancel, and leave their rounding
            return -math.inf, math.inf
        squares.append((math.inf if bounds.reasons else bounds.upper**2, (bounds.lower or 0) ** 2))
    (plus_high, plus_low), (minus_high, minus_low) = squares
    return (plus_low - minus_high) / 4, (plus_high - minus_low) / 4
