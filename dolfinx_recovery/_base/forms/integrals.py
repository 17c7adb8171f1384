"""Integrals over a form's regions, each with a bound on its error."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero
from dolfinx_recovery._base.forms.projection import Part, Projected, Projections, density_degree
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.terms import Integrand
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.places import place_of


class Enclosed(NamedTuple):
    """A number that is within ``error`` of ``value``.

    Attributes:
        shares: The part of the error that is due to each owned cell.
        place: Where the integrand could not be enclosed, if anywhere. The error leaves that out.
        values: The part of the value that is due to each owned cell.
    """

    value: float
    error: float
    shares: np.ndarray
    place: str | None
    values: np.ndarray = np.zeros(0)


class Integral:
    """The sum of the integrals of expressions over regions. Making and using one is collective.

    Args:
        form: The form whose mesh the regions are on.
        integrands: Each region with its expression, whose derivatives have been expanded.
        degree: The least degree of quadrature where that is no polynomial.
    """

    def __init__(
        self, form: WeakForm, integrands: Iterable[tuple[Region, Expr]], degree: int
    ) -> None:
        self._form, self._parts = form, []
        for region, expression in integrands:
            if is_zero(expression):
                continue
            rule = region.rule(density_degree(form, region, expression), degree)
            rows = form.halo.owned if region.facets is None else len(region.facets[0])
            part = Projections(form, [Part(region, expression, rule)], 0, (rows, 1), norms=False)
            self._parts.append((region, part))

    def enclose(self, tolerance: Callable[[float], float]) -> Enclosed:
        """For the present values, given a function from the integral to an error that will do."""
        found = [part.project() for _, part in self._parts]
        result = self._add_up(found)
        wanted = tolerance(result.value)
        if wanted == math.inf or (result.place is None and result.error <= wanted):
            return result
        aim = Aim(max(wanted, 1e-9 * result.error), 1 / len(found))
        pairs = zip(self._parts, found, strict=True)
        return self._add_up([part.refine(projected, aim) for (_, part), projected in pairs])

    def _add_up(self, found: list[Projected]) -> Enclosed:
        form = self._form
        values, shares, unbounded = np.zeros((3, form.halo.owned))
        for (region, _), projected in zip(self._parts, found, strict=True):
            projected, rows = projected.bounded()
            cells = np.arange(len(shares)) if region.facets is None else region.facets[0]
            root = math.sqrt(basix.cell.volume(region.cell_type))
            values += root * np.bincount(cells, projected.modes[:, 0], len(values))
            unbounded[cells[rows]] = 1
            if projected.missed is not None:
                np.add.at(shares, cells, projected.missed.means)
        value, error = reduce(form.comm, [values.sum(), shares.sum()]).tolist()
        place = place_of(form.mesh, unbounded) if total(form.comm, unbounded) else None
        return Enclosed(value, error, shares, place, values)


def residual_at(form: WeakForm, w: fem.Function) -> Integral:
    """``F(uh; w)``."""
    return _over_regions(form, lambda term: term.tested(w), w)


def energy_of(form: WeakForm, w: fem.Function, cells: np.ndarray | None = None) -> Integral:
    """The square of the energy norm of ``w``, which is zero but on the flagged owned ``cells``."""
    return _over_regions(form, lambda term: term.energy(w), w, cells)


def _over_regions(
    form: WeakForm,
    of: Callable[[Integrand], Expr],
    w: fem.Function,
    cells: np.ndarray | None = None,
) -> Integral:
    integrands = []
    for region in (*form.cell_regions, *form.facet_regions):
        expression = of(region.integrand)
        if cells is not None and region.facets is None:
            region = dataclasses.replace(region, rows=region.rows[cells[region.rows]])
        integrands.append((region, expression))
    return Integral(form, integrands, form.fallback_degree + w.ufl_element().degree - form.degree)
