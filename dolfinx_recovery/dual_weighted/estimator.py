"""Estimate a goal's error by the residual, weighted with the dual solution of a richer space.

The method is Becker and Rannacher's. One matrix serves the dual problem, and Newton's steps to the
richer solution, without which a term that is nonlinear in the gradient leaves a remainder as large
as the error.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import basix
import numpy as np

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, together, total, warn
from dolfinx_recovery._base.conditions.stray_loads import ALGEBRAIC
from dolfinx_recovery._base.functions import cell_space, indicators_from
from dolfinx_recovery._base.scalars import in_type
from dolfinx_recovery._base.solvers.tangent import Tangent
from dolfinx_recovery._base.systems.fields import fields_of
from dolfinx_recovery._base.systems.held_entities import held_mask
from dolfinx_recovery._base.systems.system import System
from dolfinx_recovery.dual_weighted.richer_conditions import richer_conditions
from dolfinx_recovery.dual_weighted.richer_forms import RicherForms
from dolfinx_recovery.dual_weighted.richer_space import RicherSpace
from dolfinx_recovery.dual_weighted.two_level import Embedding, TwoLevel
from dolfinx_recovery.estimate import GoalEstimate, relative_to

WEIGHTED = (
    "No proof covers this problem and goal. The estimate weights the residual with a dual solution "
    "of one degree more, and is accurate once the mesh resolves that."
)
UNSETTLED = (
    "Newton's method does not settle at one degree more: the mesh is too coarse, uh is not "
    "converged, or the problem is near a bifurcation."
)
FREE_LEVEL = (
    "The goal changes with a level or a rigid motion that nothing holds. The estimate is for the "
    "solution that has the same mean as uh."
)

_SMALL = {1: np.inf, 2: 20_000, 3: 5_000}  # unknowns up to which factoring all costs little
_STEPS = 6
_CONTRACTION = 0.02  # after a step that leaves less of the residual, the dual gives the rest
_SETTLED = 0.05  # of the error: after a step that changes the goal by less, the rest is far less
_ROUNDING = 1e-13


class _Weighted(NamedTuple):
    """The weighted residual, which is about the error of the goal's real or imaginary part.

    Attributes:
        dual: The weight.
        terms: Its term at each dof, for the part of the dual that the user's space lacks.
        rest: What the other part gives: the error of the user's solver and quadrature.
        interpolants: That other part.
    """

    dual: np.ndarray
    terms: np.ndarray
    rest: float
    interpolants: list[Any]


def dual_weighted_estimate(
    equation: Any,
    uh: Any,
    bcs: Any,
    goal: Any,
    petsc_options: Mapping[str, Any] | None = None,
    dirichlet_data: Any = None,
    dirichlet_facets: Any = None,
    reasons: tuple[str, ...] = (),
    primal: float | None = None,
) -> GoalEstimate:
    """`goal_estimate` for any form, given the ``reasons`` why no bound serves. Collective.

    If the energy error is given as ``primal``, the parts show it, and that of the dual problem.
    """
    system = System(equation, uh, bcs)
    with together(comm := system.comm):
        system.check_goal(goal)
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, got {describe(petsc_options)}.")
    copies = system.real_copies(goal, dirichlet_data)
    richer = RicherSpace(system.functions, np.complex128 if copies is None else np.float64)
    held, values = richer_conditions(system, richer, dirichlet_data, dirichlet_facets)
    forms = RicherForms(system, goal, richer, copies)

    start = richer.embed([function.x.array for function in system.functions])
    forms.move_to(start)
    raw, residual = forms.goal(), forms.residual()
    if anywhere(comm, not np.isfinite(raw + residual.sum())):
        raise ValueError("the equation or the goal is NaN or infinite at uh: check their data.")
    with ExitStack() as stack:
        tangent = Tangent(stack, richer.space, forms.jacobian, held, petsc_options)
        solver = tangent if petsc_options else _default_solver(stack, system, forms, tangent)
        gap = (values - start) * held
        load = residual + tangent.times(gap)
        step = gap - solver.solve(load)
        # Halfway, the derivative of a quadratic goal gives its change exactly.
        gradients = _gradients(forms, [start + step / 2, start])
        parts = [_weigh(richer, tangent, solver, each, residual, gap) for each in gradients]
        terms, rest = _number([part.terms for part in parts]), _number([p.rest for p in parts])
        shares = richer.cell_shares(terms)
        local, linear = total(comm, shares), comm.allreduce(np.sum(terms)) + rest
        noise = _ROUNDING * total(comm, [np.abs(each) @ np.abs(start) for each in gradients])
        duals, size = [part.dual for part in parts], local + abs(rest) + noise
        value, doubt = _follow(forms, tangent, solver, duals, start + step, load, raw, size)
        if doubt:
            reasons += (UNSETTLED,)
            value = value if np.isfinite(value) else raw + linear
        if solver.null_space and _feels_the_level(tangent, gradients):
            reasons += (FREE_LEVEL,)
        energies = {}
        if primal is not None:
            excess = duals[0] - richer.embed([each.x.array for each in parts[0].interpolants])
            square = total(comm, np.vdot(excess, tangent.times(excess)).real)
            energies = {"primal": primal, "dual": abs(square) ** 0.5}

    sizes = {"residual": local, "algebraic": abs(rest), "nonlinear": abs(value - raw - linear)}
    width = sum(sizes.values()) + (doubt if np.isfinite(doubt) else 0)
    if abs(rest) > max(width / 2, 1e4 * noise):  # but it may be the user's quadrature
        own = [forms.own_residual(part.interpolants) for part in parts]
        if np.linalg.norm(own) > width / 2:
            warn(ALGEBRAIC)
    shares = shares if local > 0 else np.ones_like(shares)
    squares = shares * width**2 / total(comm, shares)
    width, indicators = indicators_from(cell_space(system.mesh), squares)
    number = float if copies is not None else complex
    estimate = GoalEstimate(
        total=width,
        indicators=indicators,
        reasons=(*reasons, WEIGHTED),
        parts={name: float(size) for name, size in (sizes | energies).items()},
        relative=relative_to(abs(value), width),
        rate=_rate(system),
        value=number(value),
        correction=number(value - raw),
        interval=(float(value.real - width), float(value.real + width)),
    )
    return in_type(estimate, system.functions[0].x.array.dtype.type)


def _default_solver(
    stack: ExitStack, system: System, forms: RicherForms, tangent: Tangent
) -> Tangent | TwoLevel:
    """Two levels for a large Lagrange space, whose richer one has several times its dofs."""
    space, rich = system.functions[0].function_space, tangent.space
    unknowns = rich.dofmap.index_map.size_global * rich.dofmap.index_map_bs
    if rich.ufl_element().is_mixed or unknowns < _SMALL[space.mesh.topology.dim]:
        return tangent
    element = space.ufl_element().basix_element
    if element.family != basix.ElementFamily.P or element.discontinuous:
        return tangent
    embedding = Embedding(space, rich)
    held = np.zeros(space.dofmap.index_map.size_local * space.dofmap.index_map_bs, dtype=bool)
    for bc in system.bcs[0]:
        held |= held_mask(forms.halo, space, bc)[: len(held)]
    return TwoLevel(tangent, Tangent(stack, space, forms.own_jacobian(), held, None), embedding)


def _number(parts: list[Any]) -> Any:
    """A real part alone, or with the imaginary one."""
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def _gradients(forms: RicherForms, places: list[np.ndarray]) -> list[np.ndarray]:
    """The goal's gradients at the first place where they are finite."""
    for place in places:
        forms.move_to(place)
        gradients = forms.gradients()
        if not anywhere(forms.comm, not np.isfinite(np.sum(gradients))):
            return gradients
    raise ValueError("the goal's derivative is NaN or infinite at uh: choose a smoother goal.")


def _weigh(
    richer: RicherSpace,
    tangent: Tangent,
    solver: Tangent | TwoLevel,
    gradient: np.ndarray,
    residual: np.ndarray,
    gap: Any,
) -> _Weighted:
    """Solve the dual problem. Its reactions weigh the ``gap`` in the boundary values."""
    dual = solver.solve(gradient, adjoint=True)
    interpolants = richer.interpolants(dual)
    known = richer.embed([function.x.array for function in interpolants])
    reactions = gradient - tangent.times(dual, adjoint=True)
    terms = np.real(np.conj(reactions) * gap - np.conj(dual - known) * residual)
    return _Weighted(
        dual, terms, -total(richer.halo.comm, np.vdot(known, residual).real), interpolants
    )


def _follow(
    forms: RicherForms,
    tangent: Tangent,
    solver: Tangent | TwoLevel,
    duals: list[np.ndarray],
    values: np.ndarray,
    load: np.ndarray,
    raw: Any,
    size: float,
) -> tuple[Any, float]:
    """The goal of the richer solution, and how far off that may be if Newton does not settle.

    Args:
        forms: The forms.
        tangent: The Jacobian at the user's solution.
        solver: Solves with it.
        duals: The dual solutions, which make up for the steps that are not taken.
        values: The result of the first step.
        load: The residual before that.
        raw: The goal of the user's solution.
        size: About the size of its error.
    """
    value, change, enough = np.nan, np.inf, _CONTRACTION * tangent.norm(load)
    for step in range(_STEPS):
        forms.move_to(values)
        residual = forms.residual()
        better = forms.goal() - _number(
            [total(forms.comm, np.vdot(z, residual).real) for z in duals]
        )
        if not np.isfinite(better) or abs(better - value) >= change:
            break
        value, change = better, abs(better - value) if step else np.inf
        settled = change <= _SETTLED * max(abs(value - raw), 0.1 * size)
        if settled or tangent.norm(residual) <= enough:
            return value, 0.0
        values = values - solver.solve(residual)
    return value, change


def _feels_the_level(tangent: Tangent, gradients: list[np.ndarray]) -> bool:
    if not (null := tangent.null_space):
        return False
    free, parts = tangent.free_motions(), np.column_stack(gradients)
    parts = np.column_stack([parts.real, parts.imag])
    sizes = null.products(np.abs(free), np.abs(parts).sum(axis=1))
    return bool(np.any(np.abs(null.products(free, parts)) > 1e-6 * sizes))


def _rate(system: System) -> int:
    """Twice the order of the best field, in the norm of its derivative."""
    elements = [field.ufl_element().basix_element for field in fields_of(system.functions)]
    return 2 * max(1, *(e.degree if e.value_size > 1 else e.embedded_subdegree for e in elements))
