"""Solve a goal's dual problem, and enclose the product of its error and the primal one."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.expressions.symbolic import is_zero, substitute
from dolfinx_recovery._base.forms.load_balance import UnbalancedError
from dolfinx_recovery._base.forms.projection import density_degree
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.schemes.readers import read_form
from dolfinx_recovery._base.solvers.assembled import direct_options, solve_forms
from dolfinx_recovery.bounds.goals.goal_terms import Goal
from dolfinx_recovery.bounds.goals.linear_goal import LinearGoal
from dolfinx_recovery.bounds.upper_bound import Bound, Bounds

EPSILON = float(np.finfo(float).eps)
UNBALANCED = (
    "the goal changes when a constant is added to the solution, or a rigid motion that nothing "
    "holds: choose a goal such as a difference of two means."
)


class Dual(NamedTuple):
    """The problem ``B(v, z) = G(v)``, which is ``factor`` times a form, and its discrete solution.

    Attributes:
        upper: The bound on its energy error.
        product: The least and the greatest value of ``B(e_u, e_z)``.
        shares: Weights by which the owned cells share the difference.
    """

    form: WeakForm
    factor: float
    upper: float
    energy_scale: float
    product: tuple[float, float]
    shares: np.ndarray
    reasons: tuple[str, ...] = ()


def multiple_of(primal: WeakForm, forward: Bounds, factor: float) -> Dual:
    """A dual problem that is a multiple of the primal one, and so needs no solve."""
    low, high = sorted(
        factor * end**2 for end in (min(forward.lower or 0, forward.upper), forward.upper)
    )
    upper, scale = abs(factor) * forward.upper, abs(factor) * forward.energy_scale
    return Dual(primal, factor, upper, scale, (low, high), forward.squares)


def solve_dual(linear: LinearGoal, forward: Bounds, options: Mapping[str, Any] | None) -> Dual:
    """The dual problem of a goal, given the primal one's bounds. Collective."""
    primal = linear.form
    try:
        form = _solved(linear, options or _direct(primal))
        # A flux's dual solution may be in the space, and its rounding is not worth a solve.
        lifted = anywhere(form.comm, form.solution.x.array[form.supports.constrained])
        backward = Bound(form).evaluate(1e-5 * form.gradient_norm() if lifted else 0.0)
    except UnbalancedError:
        raise ValueError(UNBALANCED) from None
    high = forward.upper * backward.upper
    ratio = backward.upper / forward.upper if high > 0 else 1.0
    product, shares = (-high, high), ratio * forward.squares + backward.squares / ratio
    rounding = EPSILON * forward.energy_scale * backward.energy_scale
    if linear.misfits is not None:
        # Where the flux ends, the dual error does not fall. It pairs only with what is near it.
        shares = np.sqrt(forward.squares) * (np.sqrt(backward.squares) + linear.misfits)
        product = (-(high := total(primal.comm, shares)), high)
    elif high > rounding / 10 and not (primal.convective or backward.reasons):
        ends = _polarise(primal, form, math.sqrt(ratio), math.sqrt(high) / 30)
        if max(-high, ends[0]) <= min(high, ends[1]):  # rounding can cross them
            product = max(-high, ends[0]), min(high, ends[1])
    return Dual(form, 1.0, backward.upper, backward.energy_scale, product, shares, backward.reasons)


def _direct(form: WeakForm) -> dict[str, Any]:
    """In 2D, the ordering by minimum degree takes a fraction of the time of a dissection."""
    options = direct_options()
    if not form.convective and options.get("pc_factor_mat_solver_type") == "mumps":
        ordering = {"mat_mumps_icntl_7": 0} if form.geometry.dim == 2 else {}
        return options | {"pc_type": "cholesky"} | ordering
    return options


def _solved(linear: LinearGoal, options: Mapping[str, Any] | None) -> WeakForm:
    primal, space = linear.form, linear.form.space
    change = ufl.derivative(primal.as_written(), primal.solution, ufl.TrialFunction(space))
    a, L = ufl.adjoint(expand_derivatives(change)), _load(primal, linear.goal, linear.frozen)
    supports, zh = primal.supports.with_values(linear.dual_values()), real_function(space, "dual")
    dual = read_form(a == L, zh, supports)
    zh.x.array[:] = solve_forms(a, L, supports.bcs, options, "dual").x.array
    dual.update()
    return dual


def _polarise(primal: WeakForm, dual: WeakForm, s: float, enough: float) -> tuple[float, float]:
    """Enclose B(e_u, e_z), which is (|||s e_u + e_z / s|||^2 - |||s e_u - e_z / s|||^2) / 4."""
    weights = [fem.Constant(primal.mesh, np.float64(s)) for _ in range(2)]
    form = primal.combined_with(dual, *weights)
    bound, squares = Bound(form, lower=True), []
    for t in (1 / s, -1 / s):
        weights[1].value = t
        form.solution.x.array[:] = s * primal.solution.x.array + t * dual.solution.x.array
        try:
            bounds = bound.evaluate(enough)
        except UnbalancedError:  # the two loads cancel, and leave their rounding
            return -math.inf, math.inf
        squares.append((math.inf if bounds.reasons else bounds.upper**2, (bounds.lower or 0) ** 2))
    (plus_high, plus_low), (minus_high, minus_low) = squares
    return (plus_low - minus_high) / 4, (plus_high - minus_low) / 4


def _load(form: WeakForm, goal: Goal, frozen: fem.Function) -> ufl.Form:
    """With rules that are exact for polynomials, and else at least the bound's."""
    v, still = ufl.TestFunction(form.space), {form.solution: frozen}
    forms = [ufl.replace(ufl.derivative(other, form.solution, v), still) for other in goal.others]
    forms = [each for each in map(expand_derivatives, forms) if each.integrals()]
    for name in ("dx", "ds"):
        pieces = [piece for piece in goal.integrands() if piece.on_facets == (name == "ds")]
        loads = [(p.region, load) for p in pieces if not is_zero(load := p.change(v))]
        entities = [(tag, region.entities()) for tag, (region, _) in enumerate(loads)]
        for tag, (region, load) in enumerate(loads):
            if (degree := density_degree(form, region, load)) == math.inf:
                degree = min(max(estimate_total_polynomial_degree(load), form.fallback_degree), 20)
            measure = ufl.Measure(
                name, form.mesh, tag, {"quadrature_degree": int(degree)}, entities
            )
            forms.append(substitute(load, still) * measure)
    if not forms:
        return ufl.inner(fem.Constant(form.mesh, np.zeros(v.ufl_shape)), v) * ufl.dx(form.mesh)
    return functools.reduce(operator.add, forms)
