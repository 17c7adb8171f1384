"""Values of one coefficient on each cell or facet of a region, whose hull bounds it from below."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_recovery._base.enclosure.ranges import least_values, matrices_below
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute
from dolfinx_recovery._base.forms import bernstein
from dolfinx_recovery._base.forms.projection import density_degree, enclosure_on
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference

_BRANCHING = (classes.MathFunction, classes.BesselFunction, classes.Atan2, classes.Abs)
_STEADY = 0.05  # of a coefficient's least value: how much it may vary on a cell, unexamined


class CoefficientField:
    """A scalar, or a matrix in the mesh's plane. On facets it is per unit reference measure.

    Making one, and each method but `samples`, is collective.

    Attributes:
        finite: Whether all samples of the last pass were.
        enclosure: The coefficient's, unless it is a polynomial.
    """

    def __init__(self, form: WeakForm, region: Region, expression: Expr) -> None:
        self.region, self.finite, on_facets = region, True, region.facets is not None
        degree = (
            density_degree(form, region, expression) if on_facets else form.degree_of(expression)
        )
        if expression.ufl_shape:
            expression = form.cell_map.in_plane(expression)
        self.expression, self._dim = expression, len(expression.ufl_shape) and form.geometry.dim
        self._controls, self.enclosure = None, None
        if degree <= bernstein.HIGHEST:
            self._controls = bernstein.controls_for(region.cell_type, int(degree))
            points = self._controls.points
        else:
            self.enclosure = enclosure_on(form, region, expression, density=on_facets)
            points = reference.quadrature(region.cell_type, 2).points
        self._sampler = RegionSampler(region, expression, points, density=on_facets)

    def samples(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of rows with a polynomial's Bernstein coefficients, or other data's values."""
        self.finite = True
        for rows, samples in self._sampler.chunks():
            if not np.isfinite(samples).all():
                self.finite, samples = False, np.where(np.isfinite(samples), samples, 0)
            yield rows, samples if self._controls is None else self._controls(samples)

    def matrices(self, means: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of cells, each with matrices whose mean is typical and whose hull lies below.

        Args:
            means: For data that is no polynomial, room for the mean on each owned cell.
        """
        if self.enclosure is None:
            yield from self.samples()
            return
        shifts = self._overall_shifts()
        for rows, samples in self.samples():
            means[rows] = mean = np.einsum("cqs->cs", samples) / samples.shape[1]
            if shifts is not None:
                yield rows, mean[:, None] + shifts
        if shifts is not None:
            return
        for at, bounds in self.enclosure.on_entities((), sharp=True):
            rows = self.region.rows[at]
            mean = means[rows].reshape(-1, self._dim, self._dim)
            below = self._below(bounds)
            below = np.where(np.isfinite(below).all(axis=(1, 2), keepdims=True), below, 0 * mean)
            yield rows, np.stack([below, 2 * mean - below], axis=1).reshape(len(rows), 2, -1)

    def floors(self, doubtful: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Look closer at some owned cells.

        Returns:
            Cells, and for each a multiple of its mean that lies below the matrix.
        """
        assert self.enclosure is not None
        rows, dim = self.region.rows, self._dim
        at = np.flatnonzero(doubtful[rows])
        values, vectors = np.linalg.eigh(means[rows[at]].reshape(-1, dim, dim))
        at, values, vectors = (x[values[:, 0] > 0] for x in (at, values, vectors))
        whiten, chosen = np.zeros((len(rows), dim, dim)), np.zeros(len(rows), dtype=bool)
        whiten[at], chosen[at] = vectors / np.sqrt(values[:, None]), True

        def ends(at: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            def least(matrices: np.ndarray, unknown: float) -> np.ndarray:
                known = np.isfinite(matrices).all(axis=(1, 2))
                scaled = (
                    whiten[at].swapaxes(1, 2)
                    @ np.where(known[:, None, None], matrices, 0)
                    @ whiten[at]
                )
                return np.where(known, np.linalg.eigvalsh(scaled)[:, 0], unknown)

            return least(self._below(bounds), -np.inf), least(
                -self._below(-bounds[..., ::-1]), np.inf
            )

        at, floors = least_values(self.enclosure, chosen, ends, strict=True)
        return rows[at], floors

    def _overall_shifts(self) -> np.ndarray | None:
        """What takes each cell's mean to `matrices`, if the coefficient hardly varies on any."""
        assert self.enclosure is not None
        bounds = self.enclosure.overall([0])
        if bounds is None or not np.isfinite(bounds).all():
            return None
        shift = self._below(bounds[..., 2:] * [-2, 2])[0]
        if -shift.min() > _STEADY * np.linalg.eigvalsh(self._below(bounds[..., :2]))[0, 0]:
            return None
        return np.array([shift, -shift]).reshape(2, -1)

    def _below(self, bounds: np.ndarray) -> np.ndarray:
        low, high = bounds.reshape(-1, self._dim, self._dim, 2).transpose(3, 0, 1, 2)
        return matrices_below((low + low.swapaxes(1, 2)) / 2, (high + high.swapaxes(1, 2)) / 2)


def with_generic_branches(expression: Expr, form: WeakForm) -> Expr:
    """The expression with unrelated numbers for its functions, and blends for its conditionals.

    An identity that still holds at a few points is algebraic, and so holds at all points.
    """
    numbers: dict[Expr, Expr] = {}
    replaced: dict[Expr, Expr] = {}

    def number_for(node: Expr) -> Expr:
        value = 0.3 + (len(numbers) + 1) * np.sqrt(2) % 0.6
        return numbers.setdefault(node, fem.Constant(form.mesh, np.float64(value)))

    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Conditional) and form.degree_of(node.ufl_operands[0]) > 0:
            share = number_for(node.ufl_operands[0])
            first, second = (substitute(x, replaced) for x in node.ufl_operands[1:])
            replaced[node] = share * first + (1 - share) * second
        elif isinstance(node, (*_BRANCHING, classes.MinValue, classes.MaxValue)):
            if not (node.ufl_shape or node.ufl_free_indices) and form.degree_of(node) > 0:
                replaced[node] = number_for(node)
    return ufl.as_ufl(substitute(expression, replaced))
