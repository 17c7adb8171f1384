"""Project expressions to polynomials on the cells or facets of regions, and enclose the error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_recovery._base.enclosure import projections
from dolfinx_recovery._base.enclosure.projections import Aim, Missed, Refined
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Entities
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.native.loader import Kernels


class Projection:
    """To the `reference.orthonormal` modes, per reference measure. Making one is collective."""

    def __init__(self, region: Region, expression: Expr, rule: reference.Rule, degree: int) -> None:
        self.rows = region.rows
        self._sampler = RegionSampler(region, expression, rule.points, density=True)
        basis = reference.orthonormal(region.cell_type, degree, rule.points)
        self.modes = len(basis)
        tables = {"basis": basis.T, "projector": basis * rule.weights, "weights": rule.weights}
        tables = {name: np.ascontiguousarray(table) for name, table in tables.items()}
        self._kernels = Kernels(region.mesh.comm, __file__, tables)

    def add_to(self, coefficients: np.ndarray, remainders: np.ndarray | None = None) -> None:
        """Add to the region's rows, and set the squared norms of what is left out."""
        for rows, values in self._sampler.chunks():
            self._kernels.project(
                count=len(rows),
                list=rows,
                values=values,
                points=values.shape[1],
                components=values.shape[2],
                modes=self.modes,
                coefficients=coefficients,
                remainders=remainders,
            )


@dataclass(frozen=True)
class Projected:
    """Data on each owned cell or on each facet of a list, per unit reference measure.

    Attributes:
        modes: Its projection.
        remainders: The squared norm of what the projection leaves, as quadrature finds it.
        missed: What quadrature may have missed, or ``None`` if it is exact.
        overall: Whether that comes from one model for many cells, and so can be sharpened.
    """

    modes: np.ndarray
    remainders: np.ndarray
    missed: Missed | None = None
    overall: bool = False

    def norms(self, squares: np.ndarray) -> np.ndarray:
        """Bounds on the norms of the data less its projection, plus polynomials of that degree.

        Args:
            squares: The squared norms of those polynomials.
        """
        if self.missed is None:
            return np.sqrt(squares + self.remainders)
        left = np.sqrt(self.remainders)  # in place, since new arrays cost more than their sums
        left += self.missed.norms
        sums = np.minimum(self.missed.modes, left)
        sums *= np.sqrt(squares)
        sums *= 2
        sums += np.square(left, out=left)
        sums += squares
        return np.sqrt(sums, out=sums)

    def with_rows(self, new: Refined) -> "Projected":
        """A copy with the rows that were found again."""
        assert self.missed is not None
        modes, remainders = self.modes.copy(), self.remainders.copy()
        modes[new.rows] = new.modes.reshape(len(new.rows), *modes.shape[1:])
        remainders[new.rows] = new.remainders
        return Projected(modes, remainders, self.missed.with_rows(new.rows, new.missed))

    def bounded(self) -> tuple["Projected", np.ndarray]:
        """The data with nothing missed where it could not be enclosed, and those rows."""
        if self.missed is None:
            return self, np.empty(0, dtype=int)
        rows = np.flatnonzero(self.missed.unbounded() | ~np.isfinite(self.remainders))
        if len(rows) == 0:
            return self, rows
        modes, remainders = (
            np.nan_to_num(x, posinf=0, neginf=0) for x in (self.modes, self.remainders)
        )
        missed = self.missed.with_rows(rows, Missed.nothing(len(rows)))
        return Projected(modes, remainders, missed, self.overall), rows


class Part(NamedTuple):
    """An expression on a region, with a rule that is exact to twice the projection's degree."""

    region: Region
    expression: Expr
    rule: reference.Rule


class Projections:
    """Projects parts on regions that do not overlap. Making one, and each method, is collective.

    Args:
        form: The form that the regions belong to.
        parts: What to project.
        degree: The degree of the projection.
        shape: That of `Projected.modes`.
        norms: Whether the remainders are wanted, or the modes alone.
        moments: As for `projections.missed_by`.
    """

    def __init__(
        self,
        form: WeakForm,
        parts: Sequence[Part],
        degree: int,
        shape: tuple[int, ...],
        norms: bool = True,
        moments: int = 0,
    ) -> None:
        self._degree, self._shape, self._moments = degree, shape, moments
        self._projections = [Projection(*part, degree) for part in parts]
        self._enclosures = []
        for region, expression, rule in parts:
            own = density_degree(form, region, expression)
            if (2 * max(own, degree) if norms else own + degree) > rule.degree:
                enclosure = enclosure_on(form, region, expression, density=True)
                self._enclosures.append((enclosure, region.rows, rule.degree))

    def project(self, enclosed: bool = True) -> Projected:
        """With each part's rule on whole cells or facets. Values that are not finite are kept."""
        modes, remainders = np.zeros(self._shape), np.zeros(self._shape[0])
        for projection in self._projections:
            projection.add_to(modes, remainders)
        if not (enclosed and self._enclosures):
            return Projected(modes, remainders)
        return self._enclosed(modes, remainders, overall=True)

    def refine(self, projected: Projected, aim: Aim) -> Projected:
        """What `project` gave, done again on pieces wherever it may have missed too much."""
        if projected.overall:
            projected = self._enclosed(projected.modes, projected.remainders, overall=False)
        if projected.missed is None:
            return projected
        result, aim = projected, aim._replace(share=aim.share / len(self._enclosures))
        for enclosure, rows, exact in self._enclosures:
            new = projections.refine(
                enclosure, exact, self._degree, rows, projected.missed, aim, self._moments
            )
            result = result.with_rows(new)
        return result

    def _enclosed(self, modes: np.ndarray, remainders: np.ndarray, overall: bool) -> Projected:
        missed, used = Missed.nothing(len(modes)), False
        for enclosure, rows, exact in self._enclosures:
            arguments = (enclosure, exact, rows, missed, self._moments)
            if overall and projections.missed_overall(*arguments, remainders[rows].sum()):
                used = True
            else:
                projections.missed_by(*arguments)
        missed.means[~np.isfinite(remainders)] = np.inf
        return Projected(modes, remainders, missed, used)


def enclosure_on(
    form: WeakForm, region: Region, expression: Expr, density: bool = False
) -> Enclosure:
    """The enclosure of what a `RegionSampler` with these arguments samples. Collective."""
    mesh, geometry, cell_map = form.mesh, form.geometry, form.cell_map
    entities, scale = Entities(mesh, geometry, geometry.dim, region.rows), cell_map.volume
    if region.facets is not None:
        expression, scale, outward = cell_map.on_facets(expression)
        cells, sides = (column[region.rows] for column in region.facets)
        normals = {outward: reference.facet_normals(geometry.cell_type)}
        entities = Entities(mesh, geometry, geometry.dim - 1, cells, sides, normals)
    expression = cell_map.for_enclosure(scale * expression if density else expression)
    return Enclosure(entities, expression, cell_map.translator)


def density_degree(form: WeakForm, region: Region, expression: Expr) -> float:
    """The degree of an expression times the region's measure over the reference one."""
    geometry = form.geometry
    if geometry.curved or (geometry.warped and region.facets is not None):
        return math.inf
    return form.degree_of(expression) + (0 if geometry.affine else geometry.dim - 1)


def load_rule(form: WeakForm, region: Region, degree: int) -> reference.Rule:
    """The rule for projecting a region's load to a degree, and for the norm of what is left."""
    load = density_degree(form, region, region.integrand.load)
    return region.rule(2 * max(load, degree), form.fallback_degree)
