"""Tell a goal that is quadratic as the form's energy is, everywhere or in a part of the domain."""

import dataclasses
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.expressions.symbolic import (
    Expr,
    contains,
    degree_in,
    is_zero,
    substitute,
    terminals,
)
from dolfinx_recovery._base.expressions.tensors import entries
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.bounds.goals.goal_terms import Piece, at_zero
from dolfinx_recovery.bounds.goals.probes import SAME, Probe, generic_points


class Curvature(NamedTuple):
    """A goal's quadratic part at any ``e`` is between these multiples of ``|||e|||^2``.

    They have the user's sign. If they are equal, the goal is the energy plus an affine part.
    """

    least: float
    most: float


def curvature_of(form: WeakForm, pieces: list[Piece]) -> Curvature | None:
    """``None`` for a nonlinear goal that the energy does not provably bound. Collective."""
    pieces, solution = [piece for piece in pieces if not piece.firm], form.solution
    degree = max(degree_in(piece.goal, solution) for piece in pieces)
    if degree <= 1:
        return Curvature(0.0, 0.0)
    if degree > 2 or form.reasons or form.convective or any(map(_is_mixed, pieces)):
        return None
    cells = [piece for piece in pieces if not piece.on_facets]
    ranges = [_ratios(p, p.slope.diffusion, p.inside.diffusion) for p in cells]
    least, most = min(low for low, _ in ranges), max(high for _, high in ranges)
    if not (math.isfinite(least) and math.isfinite(most)):
        return None
    if most - least <= SAME * abs(most) and most != 0:
        ranges = [
            _ratios(p, p.slope.reaction, (p.outside if p.on_facets else p.inside).reaction)
            for p in pieces
        ]
        if all(max(least - low, high - most) <= SAME * abs(most) for low, high in ranges):
            return Curvature((least + most) / 4, (least + most) / 4)
    if not all(is_zero(entry) for piece in pieces for entry in entries(piece.slope.reaction).flat):
        return None
    return Curvature(min(least, 0) / 2, max(most, 0) / 2)


def with_work_for_energy(piece: Piece, multiple: float) -> Piece:
    """The goal with ``L(u)`` in the place of ``B(u, u)``. The two differ by ``F(u; u)``."""
    if piece.firm:
        return piece
    solution, integrand = piece.form.solution, piece.outside if piece.on_facets else piece.inside
    goal = at_zero(piece.goal, solution)
    factors = [(1, piece.slope), (-fem.Constant(piece.form.mesh, np.float64(multiple)), integrand)]
    for factor, part in factors:
        flux, load = (at_zero(x, solution) for x in (part.flux, part.load))
        goal += factor * dataclasses.replace(part, flux=flux, load=load).tested(solution)
    return piece.with_goal(goal)


def is_unloaded(form: WeakForm) -> bool:
    """Whether ``L`` is zero by its structure, given the Constants and Functions that are."""
    return all(
        _vanishes(form, at_zero(part, form.solution))
        for term in form.terms
        for part in (term.integrand.flux, term.integrand.load)
    )


def is_pure(piece: Piece) -> bool:
    """Whether the goal has no linear part there."""
    form, slope = piece.form, piece.slope
    return piece.firm or all(
        _vanishes(form, at_zero(x, form.solution)) for x in (slope.flux, slope.load)
    )


def _vanishes(form: WeakForm, expression: Expr) -> bool:
    zeros = {}
    for leaf in sorted(filter(_has_values, terminals(expression)), key=lambda leaf: leaf.count()):
        if not anywhere(form.comm, leaf.value if isinstance(leaf, fem.Constant) else leaf.x.array):
            zeros[leaf] = ufl.zero(*leaf.ufl_shape)
    try:
        return all(map(is_zero, entries(substitute(expression, zeros)).flat))
    except (ArithmeticError, ValueError):  # as for a quotient in a branch that is not taken
        return False


def _has_values(leaf: Expr) -> bool:
    return isinstance(leaf, fem.Constant | fem.Function)


def _is_mixed(piece: Piece) -> bool:
    """Whether the goal has a product of the solution and its gradient."""
    gradient = ufl.grad(piece.form.solution)
    return any(contains(entry, gradient) for entry in entries(piece.slope.load).flat)


def _ratios(piece: Piece, first: Expr, second: Expr) -> tuple[float, float]:
    """The least and the greatest factor, constant on each entity, from one tensor to another.

    They are infinite if there is none, and in the wrong order if both tensors vanish.
    """
    form, region = piece.form, piece.region
    pairs = dict.fromkeys(zip(entries(first).flat, entries(second).flat, strict=True))
    scalars = [scalar for pair in pairs if not all(map(is_zero, pair)) for scalar in pair]
    if not scalars:
        return math.inf, -math.inf
    constant = all(form.degree_of(scalar) == 0 for scalar in scalars)
    probe = Probe(form, region, scalars, generic_points(region.cell_type, 0 if constant else 2))
    ratios, ends = np.zeros(region.rows.max(initial=-1) + 1), np.full(2, -math.inf)
    for number in probe.rounds():
        for rows, values in probe.chunks():
            top, bottom = (values[:, :, i::2].reshape(len(rows), -1) for i in range(2))
            with np.errstate(invalid="ignore", over="ignore"):
                if number == 0:
                    squares = np.einsum("ij,ij->i", bottom, bottom)
                    ratios[rows] = np.einsum("ij,ij->i", top, bottom) / np.where(
                        squares, squares, 1
                    )
                    sized = ratios[rows[squares > 0]]
                    ends = np.fmax(ends, [-sized.min(initial=np.inf), sized.max(initial=-np.inf)])
                misfits = np.abs(top - ratios[rows, None] * bottom).max(axis=1)
                if not np.all(misfits <= SAME * np.abs(top).max(axis=1)):
                    ends[:] = math.inf
    low, high = reduce(form.comm, ends, MPI.MAX).tolist()
    return -low, high
