"""Split a goal into integrands on regions, on each of which the same terms of the form apply."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_recovery._base.checks import check_function, describe, lives_on
from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.expressions.symbolic import Expr, contains, is_zero, substitute
from dolfinx_recovery._base.forms.regions import Region, classes_of, takes_in
from dolfinx_recovery._base.forms.terms import Integrand, read_terms, subdomains_of, tags_of
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.patches import pairs_where

UNREAD = (
    "goal must integrate uh or its gradient over dx, or uh or the form's own boundary flux over "
    "ds. The energy norm bounds nothing else: for a point or a line, take a mean over cells."
)


@dataclass(frozen=True, eq=False)
class Piece:
    """Cells or exterior facets, with the goal's integrand and the form's there.

    Attributes:
        goal: The goal's integrand, which may be zero.
        inside: The form's integrand in the cells, with the user's sign.
        outside: Likewise on the facets, where it is zero if they are firm.
        held: For each component, whether the facets hold it, or may.
        firm: Whether they hold all, so that the solution is known on them.
    """

    form: WeakForm
    region: Region
    goal: Expr
    inside: Integrand
    outside: Integrand
    held: tuple[bool, ...] = ()
    firm: bool = False

    @property
    def on_facets(self) -> bool:
        """Whether it is made of facets."""
        return self.region.facets is not None

    @functools.cached_property
    def slope(self) -> Integrand:
        """The goal's derivative, read as a form. Its own derivatives are the goal's second ones."""
        form, solution = self.form, self.form.solution
        change = self.change(ufl.TestFunction(form.space))
        if is_zero(change):
            return Integrand.zero(form.mesh.geometry.dim, solution.ufl_shape)
        (term,) = read_terms(change * ufl.dx(form.mesh), 1, solution, solution, True)
        return term.integrand

    def change(self, v: Expr) -> Expr:
        """The goal's derivative in a direction."""
        solution = self.form.solution
        if not contains(self.goal, solution):
            return ufl.zero()
        return expand_derivatives(ufl.derivative(self.goal, solution, v))

    def with_goal(self, goal: Expr) -> "Piece":
        """The same place, with another integrand."""
        return dataclasses.replace(self, goal=ufl.as_ufl(goal))


class Goal(NamedTuple):
    """A functional of a form's `solution`.

    Attributes:
        pieces: They cover the cells and the exterior facets.
        others: The integrals over other entities.
    """

    pieces: list[Piece]
    others: list[ufl.Form]

    def integrands(self) -> list[Piece]:
        """The pieces with a goal, joined where that is the same. Only their goals then hold."""
        joined: dict[tuple[bool, Expr], Piece] = {}
        for piece in self.pieces:
            if (earlier := joined.get(key := (piece.on_facets, piece.goal))) is not None:
                rows = np.union1d(earlier.region.rows, piece.region.rows)
                piece = dataclasses.replace(
                    piece, region=dataclasses.replace(piece.region, rows=rows)
                )
            joined[key] = piece
        return [piece for piece in joined.values() if not is_zero(piece.goal)]


def read_goal(goal: Any, uh: fem.Function, form: WeakForm) -> Goal:
    """The user's goal, or an error that says what is wrong with it. Collective."""
    exterior = tuple(
        i.astype(np.int32) for i in pairs_where(form.halo.neighbours[: form.halo.owned] < 0)
    )
    parts: dict[str, list[tuple[Expr, np.ndarray]]] = {"cell": [], "exterior_facet": []}
    others = []
    with together(form.comm):
        _check(goal, uh, form)
        goal = remove_complex_nodes(expand_derivatives(ufl.replace(goal, {uh: form.solution})))
        for integral in goal.integrals():
            kind, subdomains = integral.integral_type(), subdomains_of(integral)
            _check_integrand(kind, integrand := integral.integrand(), form.solution)
            tags = None if subdomains == [None] else tags_of(goal, integral)
            if kind not in parts:
                others.append(ufl.Form([integral.reconstruct(subdomain_data=tags)]))
                continue
            facets = None if kind == "cell" else exterior
            parts[kind] += [
                (integrand, takes_in(form.halo, tag, tags, facets)) for tag in subdomains
            ]
    pieces = [
        *_pieces(form, parts["cell"], None),
        *_pieces(form, parts["exterior_facet"], exterior),
    ]
    return Goal(pieces, others)


def at_zero(expression: Expr, solution: fem.Function) -> Expr:
    """An expression for the solution zero."""
    parts = (solution, ufl.grad(solution))
    return substitute(expression, {part: ufl.zero(*part.ufl_shape) for part in parts})


def _check(goal: Any, uh: fem.Function, form: WeakForm) -> None:
    if not isinstance(goal, ufl.Form):
        raise TypeError(
            f"goal must be a UFL functional such as `uh * dx`, not compiled, got {describe(goal)}."
        )
    if goal.arguments() or uh not in goal.coefficients():
        raise ValueError("goal must be written in uh, with no test or trial function: `uh * dx`.")
    if not lives_on(goal, form.mesh):
        raise ValueError("goal has a Function or a measure of another mesh: use that of uh.")
    for function in goal.coefficients():
        check_function(function, f"the goal's coefficient {function}")


def _check_integrand(kind: str, integrand: Expr, solution: fem.Function) -> None:
    read = ("cell", "exterior_facet", *["vertex"] * len(solution.ufl_shape))
    if contains(integrand, solution if kind not in read else ufl.grad(ufl.grad(solution))):
        raise NotImplementedError(UNREAD)


def _pieces(
    form: WeakForm, parts: list[tuple[Expr, np.ndarray]], facets: tuple[np.ndarray, ...] | None
) -> Iterator[Piece]:
    """Of the cells or these facets, given each of the goal's integrands and where it applies."""
    cells = np.arange(form.halo.owned) if facets is None else facets[0]
    inner, outer = np.zeros(form.halo.owned, dtype=int), np.full(form.supports.firm.shape, -1)
    for number, region in enumerate(form.cell_regions):
        inner[region.rows] = number
    groups = [
        [member for _, member in parts],
        [inner[cells] == n for n in range(len(form.cell_regions))],
    ]
    if facets is not None:
        for number, region in enumerate(form.facet_regions):
            outer[tuple(side[region.rows] for side in form.supports.natural)] = number
        groups += [[outer[facets] == n for n in range(len(form.facet_regions))]]
        groups += [[row.dirichlet[facets] for row in form.supports.components]]

    zero = Integrand.zero(form.mesh.geometry.dim, form.solution.ufl_shape)
    for key, rows in classes_of(form.comm, [*itertools.chain(*groups)], len(cells)).items():
        flags = iter(key)
        terms, within, beside, held = [
            *(tuple(itertools.islice(flags, len(g))) for g in groups),
            (),
            (),
        ][:4]
        goal = sum((integrand for integrand, _ in itertools.compress(parts, terms)), ufl.zero())
        inside = form.cell_regions[within.index(True)].integrand.scaled(form.sign)
        outside = form.facet_regions[beside.index(True)].integrand if any(beside) else zero
        region, firm = Region(form.cell_map, (), rows, facets), bool(held) and not any(beside)
        yield Piece(form, region, goal, inside, outside.scaled(form.sign), held, firm)
