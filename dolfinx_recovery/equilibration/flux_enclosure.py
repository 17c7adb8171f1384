"""Bound the distance between two fluxes where quadrature does not find it exactly.

With ``n = |det J| (flux - raw flux)`` and ``W = (a |det J|)^-1``, the square of the distance is the
integral of ``n . W n`` over the reference cell. The rule is exact once ``W`` and the raw part of
``n`` are replaced by polynomials that are near them.
"""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from ufl import classes

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.enclosure.projections import RAISE
from dolfinx_recovery._base.enclosure.subdivision import subdivide
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Models
from dolfinx_recovery._base.expressions.cell_polynomial import CellPolynomial
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute, terminals
from dolfinx_recovery._base.forms.cell_map import CellMap
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.equilibration.flux_element import FluxElement
from dolfinx_recovery.equilibration.projected_data import flux_degree, flux_rule


class FluxEnclosure:
    """For one region. Making one, and each method, is collective."""

    def __init__(self, form: WeakForm, region: Region, element: FluxElement) -> None:
        self._form, self._rows, self._element = form, region.rows, element
        self._map = cell_map = form.cell_map
        self._dim, self._exact = form.geometry.dim, flux_rule(form, region).degree
        self._raw = cell_map.in_plane(_raw_flux(form, region, cell_map))
        stiffness = cell_map.volume * cell_map.in_plane(region.integrand.diffusion)
        self._weight = _inverse(stiffness)
        matrices = (self._weight, stiffness)
        entries = [m[i, j] for m in matrices for i in range(self._dim) for j in range(i + 1)]
        self._enclosure = enclosure_on(form, region, ufl.as_vector([*self._raw, *entries]))
        # Row i of the unpacked matrix is the sum of these packed entries.
        i, j = np.tril_indices(self._dim)
        self._to_rows = [np.flatnonzero((i == row) | (j == row)) for row in range(self._dim)]
        polynomial = all(map(np.isfinite, map(form.degree_of, _data_of(form, region))))
        self._degree = max(flux_degree(form), 0 if polynomial else (self._exact - 2) // 2)
        self._excess = np.full(form.halo.owned, np.inf)
        if form.degree_of(region.integrand.diffusion) == 0:
            self._excess = cell_map.rule_excess(self._exact - 2 * self._degree)

    def add_slack(
        self, distances: np.ndarray, cells: CellCoefficients, slack: np.ndarray, overall: bool
    ) -> bool:
        """Set what the distances of the region's cells may lack, as its rule found them.

        Tries `Enclosure.overall` if asked to, and returns whether it had an answer.
        """
        degrees = (self._degree, self._exact - 2 * self._degree)
        same = self._enclosure.overall(degrees) if overall else None
        runs = self._enclosure.on_entities(degrees) if same is None else [(slice(None), same)]
        for at, bounds in runs:
            rows = self._rows[at]
            with np.errstate(over="ignore", invalid="ignore"):
                gap, weight, wobble, stiffness = self._sizes(rows, bounds, cells)
                gap = gap * np.sqrt(weight * self._enclosure.shape.volume)
                growth = np.minimum(1 + 2 * wobble * stiffness, weight * stiffness)
                growth = np.sqrt(np.fmin(growth, self._excess[rows]))
                slack[rows] = np.maximum(growth - 1, 0) * distances[rows] + (growth + 1) * gap
        return same is not None

    def refine(
        self,
        dofs_on: Callable[[np.ndarray], np.ndarray],
        distances: np.ndarray,
        slack: np.ndarray,
        cells: CellCoefficients,
        tolerance: float,
    ) -> None:
        """Find both again on pieces, until the slack adds at most ``tolerance`` to the squares."""
        volume, known = self._enclosure.shape.volume, np.nan_to_num(distances, posinf=0)

        def errors(at: np.ndarray, models: Models) -> tuple[np.ndarray, np.ndarray]:
            rows = self._rows[at]
            gap, weight, wobble, stiffness = self._sizes(rows, models.bounds, cells)
            gap, typical = 2 * gap * np.sqrt(weight), known[rows] / np.sqrt(volume)
            stiffness = np.where(stiffness < np.inf, stiffness, 1 / weight)
            linear = typical * (2 * gap + np.minimum(2 * wobble, weight) * stiffness * typical)
            return linear / tolerance, gap**2 / tolerance

        with np.errstate(over="ignore", invalid="ignore"):
            start = (slack * (2 * distances + slack))[self._rows] / tolerance
        degree, exact = self._degree + 1, self._exact + RAISE
        rule = reference.quadrature(self._element.cell, exact)
        cost = len(rule.weights) * self._element.size
        parts = subdivide(self._enclosure, start, (degree, exact - 2 * degree), errors, cost)
        if not anywhere(self._form.comm, len(parts.rows)):
            return
        (flux, densities), rows = self._densities, self._rows[parts.rows]
        table = self._element.basix.tabulate(0, flux.points)[0]
        flux.values[rows] = np.einsum("cd,pdx->cpx", dofs_on(rows), table, optimize=True)
        densities.update()
        squares = np.zeros((len(parts.owners), 2))
        for run, _, weights, values in parts.samples(rule, 4, densities):
            squares[run] = np.einsum("pq,pqc->pc", weights, np.abs(values))
        with np.errstate(over="ignore", invalid="ignore"):
            owners, (weighted, plain) = self._rows[parts.pieces.rows], np.sqrt(squares.T)
            gap, weight, wobble, _ = self._sizes(owners, parts.models.bounds, cells)
            gap, root = gap * np.sqrt(parts.pieces.volumes), np.sqrt(weight)
            near = np.hypot(weighted + root * gap, np.sqrt(2 * wobble) * (plain + gap))
            upper = np.fmin(near, root * (plain + gap)) + root * gap
            upper = np.sqrt(parts.sum(upper**2) + parts.tails(squares[:, 0]))
            upper = np.fmin(upper, distances[rows] + slack[rows])
            distances[rows] = np.sqrt(parts.sum(squares[:, 0]))
            slack[rows] = np.maximum(upper - distances[rows], 0)

    def _sizes(
        self, rows: np.ndarray, bounds: np.ndarray, cells: CellCoefficients
    ) -> tuple[np.ndarray, ...]:
        """Bounds on the raw part less its polynomial, W, W less its polynomial, and W's inverse."""
        raw, weight, stiffness = np.split(
            bounds.T, [self._dim, self._dim * (self._dim + 3) // 2], 1
        )

        def norm(entries: np.ndarray) -> np.ndarray:
            return functools.reduce(np.maximum, (entries[row].sum(axis=0) for row in self._to_rows))

        largest = [norm(np.maximum(-matrix[0], matrix[1])) for matrix in (weight, stiffness)]
        heaviest = np.minimum(largest[0], 1 / (cells.least[rows] * cells.volume[rows]))
        return np.sqrt(np.sum(raw[2] ** 2, axis=0)), heaviest, norm(weight[3]), largest[1]

    @functools.cached_property
    def _densities(self) -> tuple[CellPolynomial, Enclosure]:
        """The flux on the reference cell, and ``n . W n`` and ``n . n`` as expressions of it."""
        flux = CellPolynomial(self._form.mesh, self._element.top, (self._dim,))
        gap = self._map.jacobian * flux - self._raw
        both = ufl.as_vector([ufl.dot(gap, self._weight * gap), ufl.dot(gap, gap)])
        return flux, Enclosure(self._enclosure.entities, both)


def is_exact(form: WeakForm, region: Region) -> bool:
    """Whether the rule of `flux_rule` bounds the distance by itself."""
    parts = (region.integrand.flux, region.integrand.diffusion)
    return form.geometry.affine and all(form.degree_of(part) < np.inf for part in parts)


def _unknowns(form: WeakForm, region: Region) -> list[Expr]:
    return [f for f in terminals(region.integrand.flux) if f in form.solutions]


def _data_of(form: WeakForm, region: Region) -> tuple[Expr, Expr]:
    """The flux of a constant solution, and the diffusion coefficient."""
    zeros = {ufl.grad(u): ufl.zero(form.mesh.geometry.dim) for u in _unknowns(form, region)}
    return substitute(region.integrand.flux, zeros), region.integrand.diffusion


def _raw_flux(form: WeakForm, region: Region, cell_map: CellMap) -> Expr:
    """The raw flux times ``|det J|``, with that cancelled from the solution's gradient."""
    if form.geometry.affine or form.mixed:
        return cell_map.volume * region.integrand.flux
    offset, diffusion = _data_of(form, region)
    slope = classes.ReferenceGrad(classes.ReferenceValue(form.approximation))
    return diffusion * cell_map.covariant(slope) + cell_map.volume * offset


def _inverse(matrix: Expr) -> Expr:
    """By elimination, which keeps a diagonal matrix's entries apart where cofactors would not."""
    size = matrix.ufl_shape[0]
    rows = [[matrix[i, j] for j in range(size)] for i in range(size)]
    rows = [
        [(rows[i][j] + rows[j][i]) / 2 if i != j else rows[i][i] for j in range(size)]
        for i in range(size)
    ]
    lower = [[ufl.as_ufl(int(i == j)) for j in range(size)] for i in range(size)]
    for k in range(size):  # `lower` becomes the inverse of the factor L in L D L^T
        for i in range(k + 1, size):
            ratio = rows[i][k] / rows[k][k]
            for table in (rows, lower):
                table[i] = [x - ratio * y for x, y in zip(table[i], table[k], strict=True)]
    return ufl.as_matrix(
        [
            [sum(lower[k][i] * lower[k][j] / rows[k][k] for k in range(size)) for j in range(size)]
            for i in range(size)
        ]
    )
