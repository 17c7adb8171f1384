"""Prove that a form's terms on facets belong to the problem of its terms on cells.

They do if the exact solution, put in for the unknown, leaves of them just what integration by parts
on each cell leaves. docs/schemes_proof.md has the conditions.
"""

import functools
from collections.abc import Callable

import numpy as np
import ufl

from dolfinx_recovery._base.expressions.symbolic import Expr, contains, substitute
from dolfinx_recovery._base.forms.terms import contract, vanishing_of
from dolfinx_recovery._base.forms.validation import INSTEAD
from dolfinx_recovery._base.schemes.facet_classes import FacetClass
from dolfinx_recovery._base.schemes.generic_point import (
    GenericPoint,
    NotBilinearError,
    vanishes,
    written_as,
)

_UNCOUPLED = "no dS term couples the cells there, as across a crack"
_CONTACT = "they tie the flux to the jump of u, as a contact resistance does"
_OTHER_FLUX = (
    "their flux is not that of the dx terms, as with a contact resistance or a fracture, or with a "
    "coefficient that is written in another way than there"
)
_REACTION = "they act on a constant u, as a reaction does, or a velocity whose normal part jumps"
_JUMP = "they prescribe a jump of u"


class Consistency:
    """The questions about one form. Each method is collective, and raises if the answer is no.

    Args:
        box: The mesh's bounding box.
        test: The test function in the integrals.
        unknown: The Function that stands for the unknown in them.
    """

    def __init__(self, box: np.ndarray, test: Expr, unknown: Expr) -> None:
        self._test, self._unknown, self._width = test, unknown, 1 + box.shape[1]
        self._point = functools.partial(GenericPoint, box, tests=[test], unknowns=[unknown])

    def check_interior(self, facets: FacetClass) -> None:
        """For the present Constants: the terms keep the value and the flux continuous."""
        if fault := _linear(facets, lambda: self._interior_fault(facets)):
            raise NotImplementedError(
                f"the dS terms near {facets.place()} cannot be shown to be consistent with a "
                f"solution that is continuous, and whose flux is: {fault}. {INSTEAD}"
            )

    def dirichlet_values(self, facets: FacetClass) -> Expr:
        """The only values that Nitsche's terms on some exterior facets can be imposing."""
        points = [self._point(seed) for seed in (0, 1)]
        tables = _linear(facets, lambda: [self._boundary_table(facets, p) for p in points])
        penalised = not vanishes(tables[0][0][0, 1], tables[0][1][0, 1])
        rows = [np.eye(self._width)[0] if penalised else np.append(0, p.normal) for p in points]
        pairs = [row @ table[:, :2] for row, (table, _) in zip(rows, tables, strict=True)]
        if not all(pair[1] for pair in pairs):
            raise self._not_nitsche(facets)
        expressions = [piece.expression for piece in facets.pieces]
        values = written_as(points, [-pair[0] / pair[1] for pair in pairs], expressions)
        if values is None:
            # The values do not depend on the normal, so any will do.
            whole, normal = sum(expressions), ufl.FacetNormal(facets.regions[0].mesh)
            whole += contract(facets.regions[0].integrand.flux, normal) * self._test
            load, other = (substitute(whole, self._at(u, penalised, normal)) for u in (0, 1))
            values = load / (load - other)
        if contains(values, ufl.FacetArea(facets.regions[0].mesh)):
            raise NotImplementedError(
                f"the values that the ds terms near {facets.place()} impose cannot be told from "
                "their factors: write them as one expression g, as in (u - g) * v * ds."
            )
        return values

    def check_exterior(self, facets: FacetClass, values: Expr) -> None:
        """For the present Constants: the terms impose these values, and nothing else."""
        point = self._point(0, present=True)
        (table, sizes), value = self._boundary_table(facets, point), float(point.value(values))
        if not (
            vanishes(table[:, 2:], sizes[:, 2:].max(axis=1, keepdims=True))
            and vanishes(table[:, :2] @ [1, value], sizes[:, :2] @ [1, abs(value)])
            and not vanishes(table[:, 1], sizes[:, 1])
        ):
            raise self._not_nitsche(facets)

    def _interior_fault(self, facets: FacetClass) -> str | None:
        point, width = self._point(0, present=True), self._width
        element, normal = self._unknown.ufl_element(), point.normal
        table = self._table(facets, point)
        tests, jump = np.eye(2 * width), np.eye(2 * width)[0] - np.eye(2 * width)[width]
        if continuous := element.sobolev_space == ufl.H1:
            across = np.outer(np.append(0, normal), np.append(0, normal))
            along = np.eye(width) - across
            tests = np.block([[along, along], [across, 0 * across], [0 * across, across]])
            if not table[:, 1:].any():  # loads alone, which a nonlinear equation may have too
                slopes = table[:, 0] * ~jump.astype(bool)
                return None if vanishes(tests @ slopes, np.abs(slopes).max()) else _JUMP

        # A probe holds the number 1, and on each side a value and a gradient.
        plus, minus = (self._flux(facets, point, side) for side in (0, 1))
        kink, state = np.append(np.zeros(2 + width), normal), np.sqrt(np.arange(width))
        probes = np.array([[0, *state, *state], [0, *np.abs(jump)], [1, *0 * jump]])
        with np.errstate(all="ignore"):
            kink /= minus @ kink
        probes += np.outer(probes @ (plus - minus), kink)
        # Crouzeix and Raviart's test functions make up for the flux's term by their zero mean jump.
        needed = element.discontinuous or continuous or not vanishes(table @ probes[0], 0)
        left = (table + needed * np.outer(jump, plus)) @ probes.T
        sizes = (np.abs(table) + np.outer(np.abs(jump), np.abs(plus))) @ np.abs(probes.T)
        loads, left[::width, 2] = left[::width, 2].copy(), 0
        met = [vanishes(tests @ left[:, k], np.abs(tests) @ sizes[:, k]) for k in range(3)]
        if not met[0]:
            has_flux = (table @ probes[0]).any()
            return (
                _OTHER_FLUX if has_flux or continuous else _CONTACT if table.any() else _UNCOUPLED
            )
        if not met[1]:
            return _REACTION
        # A load is tested by a trace or a mean of v. Anything else holds a jump of u.
        shares = np.array([0, 0.5, 1, -table[0] @ kink, 1 + table[0] @ kink])
        shared = (vanishes(loads[0] - share * loads.sum(), sizes[0, 2]) for share in shares)
        return None if met[2] and (continuous or any(shared)) else _JUMP

    def _table(self, facets: FacetClass, point: GenericPoint) -> np.ndarray:
        empty = np.zeros((1 + 2 * self._width,) * 2)
        return sum((point.matrix(piece.expression) for piece in facets.pieces), empty)[1:]

    def _flux(self, facets: FacetClass, point: GenericPoint, side: int) -> np.ndarray:
        """The factors in the cells' flux through the facet, out of side 0."""
        return point.normal @ point.matrices(facets.regions[side].integrand.flux, side)[:, 0]

    def _boundary_table(self, facets: FacetClass, point: GenericPoint) -> tuple[np.ndarray, ...]:
        """The terms' factors plus what integration by parts leaves, and the sizes of those sums."""
        table = self._table(facets, point)[: self._width, : 1 + self._width]
        flux = np.outer(np.eye(self._width)[0], self._flux(facets, point, 0)[: 1 + self._width])
        return table + flux, np.abs(table) + np.abs(flux)

    def _at(self, value: int, penalised: bool, normal: Expr) -> dict[Expr, Expr]:
        """What leaves the factor of ``v``, or else of its first slope, for a constant unknown."""
        test, unknown = self._test, self._unknown
        slope = ufl.as_vector(np.eye(self._width - 1, dtype=int)[0].tolist())
        unit = {test: ufl.as_ufl(1)} if penalised else {ufl.grad(test): slope}
        unit |= {unknown: ufl.as_ufl(value), normal: slope}
        return vanishing_of(test) | vanishing_of(unknown) | unit

    @staticmethod
    def _not_nitsche(facets: FacetClass) -> NotImplementedError:
        return NotImplementedError(
            f"the ds terms near {facets.place()} have a gradient of the unknown or of the test "
            "function, but cannot be shown to be Nitsche's for a Dirichlet condition: they need "
            "the flux of the dx terms, and the same values in each term. " + INSTEAD
        )


def _linear(facets: FacetClass, find: Callable[[], object]) -> Expr:
    try:
        return find()
    except NotBilinearError:
        raise NotImplementedError(
            f"the equation is nonlinear or has second derivatives, and its terms on the facets "
            f"near {facets.place()} cannot then be shown to be consistent. {INSTEAD}"
        ) from None
