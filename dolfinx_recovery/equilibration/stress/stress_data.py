"""The raw stress and the loads of a vector form, as polynomials with bounds on what is left."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.enclosure.projections import RAISE, Aim
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero
from dolfinx_recovery._base.expressions.tensors import entries
from dolfinx_recovery._base.forms.coefficient_fields import with_generic_branches
from dolfinx_recovery._base.forms.projection import Part, Projected, Projections
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery.equilibration.stress.split_element import mandel, mode_count


class StressData(NamedTuple):
    """Densities, ``(rows, components, modes)``. The means that they miss include first moments.

    Attributes:
        raw: The symmetric part of the raw stress on each owned cell.
        cells: The load of each.
        facets: That of each natural facet, which is zero in the components that are held.
    """

    raw: Projected
    cells: Projected
    facets: Projected


class StressProjector:
    """Making one, and each method, is collective.

    Attributes:
        varying: Whether the raw stress is projected to the solution's degree, and not one less.
        load_degree: The degree to which the cells' loads are.
    """

    def __init__(self, form: WeakForm) -> None:
        self._form, cells, facets, k = form, form.cell_regions, form.facet_regions, form.degree
        self.varying = max(form.degree_of(region.integrand.flux) for region in cells) >= k
        loads = max(form.degree_of(region.integrand.load) for region in cells)
        self.load_degree = int(np.clip(loads, max(k - 1, 1), k + 1))
        stresses, skews = zip(
            *(self._split(region.integrand.flux) for region in cells), strict=True
        )
        self._wanted = [
            (cells, stresses, k - 1 + self.varying),
            (cells, [region.integrand.load for region in cells], self.load_degree),
            (facets, [region.integrand.load for region in facets], k + 2),
        ]
        self._plans = [self._plan(*wanted) for wanted in self._wanted]
        self._skew = None
        if not all(map(is_zero, skews)):
            generic = [with_generic_branches(pair, form) for pair in skews]
            self._skew = self._plan(cells, generic, k)

    def project(self) -> StressData:
        """The data for the form's present values."""
        return self._finished([plan.project() for plan in self._plans])

    def refine(self, aims: list[Aim]) -> StressData:
        """The same with finer rules for the loads, and on pieces where those miss too much."""
        pairs = zip(self._finer, aims, strict=True)
        return self._finished([plan.refine(plan.project(), aim) for plan, aim in pairs])

    def is_symmetric(self) -> bool:
        """Whether the raw stress is, where its formula does not show it."""
        if self._skew is None:
            return True
        modes = np.abs(np.nan_to_num(self._skew.project(enclosed=False).modes))
        skew, sizes = np.split(modes, 2, axis=1)
        return largest(self._form.comm, skew) <= 1e-9 * largest(self._form.comm, sizes)

    @functools.cached_property
    def _finer(self) -> list[Projections]:
        """A body magnifies errors in the net forces of all cells, which are too many to split."""
        return [self._plans[0], *(self._plan(*wanted, RAISE) for wanted in self._wanted[1:])]

    def _finished(self, found: list[Projected]) -> StressData:
        data, form = StressData(*found), self._form
        for i, row in enumerate(form.components):
            data.facets.modes[row.supports.firm[form.supports.natural], i] = 0
        if anywhere(form.comm, [not np.isfinite(part.modes).all() for part in data]):
            raise ValueError(
                "the form is NaN or infinite somewhere: check its load and its stress."
            )
        return data

    def _split(self, flux: Expr) -> tuple[Expr, Expr]:
        """The stress's symmetric part. Unless that is all, its skew part and then its entries."""
        rows, frame = entries(flux), self._form.geometry.frame
        stress = rows @ frame if len(frame) > len(rows) else rows
        pairs = [(stress[i, j], stress[j, i]) for i, j in np.transpose(np.tril_indices(len(rows)))]
        weights = mandel(len(rows)).sum(axis=(1, 2)).tolist()
        symmetric = [
            w * (a if a == b else (a + b) / 2) for w, (a, b) in zip(weights, pairs, strict=True)
        ]
        if all(a == b for a, b in pairs):
            return ufl.as_vector(symmetric), ufl.zero(2 * len(pairs))
        return ufl.as_vector(symmetric), ufl.as_vector([a - b for a, b in pairs] + symmetric)

    def _plan(
        self, regions: list[Region], expressions: Sequence[Expr], degree: int, extra: int = 0
    ) -> Projections:
        form, parts = self._form, []
        for region, expression in zip(regions, expressions, strict=True):
            if not is_zero(expression):
                rule = region.rule(
                    2 * max(form.degree_of(expression), degree), 2 * degree + 3 + extra
                )
                parts.append(Part(region, expression, rule))
        on_facets, dim = regions is form.facet_regions, form.geometry.dim
        count = len(form.supports.natural[0]) if on_facets else form.halo.owned
        components = expressions[0].ufl_shape[0] if expressions else dim
        shape = (count, components, mode_count(dim - on_facets, degree))
        return Projections(form, parts, degree, shape, moments=1)
