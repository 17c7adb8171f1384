"""What interpolation leaves of Dirichlet data that is no polynomial, and an extension of that.

The remainder vanishes at the vertices. It is extended from edges to faces, and from facets to
cells, linearly towards the centre, where it is zero.
"""

import functools
import itertools
from typing import Any

import basix
import numpy as np
import ufl
from basix import CellType
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.enclosure import projections
from dolfinx_recovery._base.enclosure.projections import Aim, Missed
from dolfinx_recovery._base.enclosure.subdivision import subdivide
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Entities, Models
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.projection import Projected
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import chunks_of, pairs_where


class Remainder:
    """On the Dirichlet edges and facets of some cells. All is collective.

    Args:
        form: The form.
        data: The formulas of the boundary values.
        element: What interpolates them.
        cells: The cells.
        given: For each dimension and each entity of those cells, the number of its formula, from 1
            on, or 0 unless it lies in a Dirichlet facet.
    """

    def __init__(
        self,
        form: WeakForm,
        data: list[Expr],
        element: Any,
        cells: np.ndarray,
        given: list[np.ndarray],
    ) -> None:
        self._form, self._count = form, len(cells)
        self._traces = [
            _Traces(form, formula, element, dim, cells, given[dim] == number)
            for dim in range(1, form.geometry.dim)
            for number, formula in enumerate(data, 1)
        ]

    def squares(self, dofs: np.ndarray, weights: np.ndarray, aim: Aim) -> tuple[np.ndarray, ...]:
        """The extension's squared H1 norm on each reference cell, and on each of its facets.

        Args:
            dofs: The interpolant's on each cell.
            weights: About what a unit of each cell's squared norm adds to the bound's square.
            aim: How tight the enclosure is to be.
        """
        cell = self._form.geometry.cell_type
        squares = np.zeros((self._count, len(basix.geometry(cell))))
        for dim, group in itertools.groupby(self._traces, lambda traces: traces.dim):
            with np.errstate(invalid="ignore"):
                squares = squares @ _cones(cell, dim)
            for traces in group:
                squares[traces.where] = traces.squares(dofs, weights, aim)
        with np.errstate(invalid="ignore"):
            return squares @ _cones(cell, self._form.geometry.dim)[:, 0], squares

    def jumps(self, dofs: np.ndarray) -> np.ndarray:
        """For each cell, the largest jump that the data may have on the Dirichlet facets."""
        jumps = np.zeros(self._count)
        for traces in self._traces:
            np.maximum.at(jumps, traces.where[0], traces.jumps(dofs))
        return jumps


class _Traces:
    """The data and its slopes along the given entities of one dimension."""

    def __init__(
        self, form: WeakForm, data: Expr, element: Any, dim: int, cells: np.ndarray, given: Any
    ) -> None:
        self.dim, self.where, self._element = dim, pairs_where(given), element
        cell = form.geometry.cell_type
        corners = basix.geometry(cell)[basix.topology(cell)[dim]]
        self._axes = corners[:, 1 : dim + 1] - corners[:, :1]
        axes = fem.Constant(form.mesh, self._axes[0])
        self._entities = Entities(
            form.mesh, form.geometry, dim, cells[self.where[0]], self.where[1], {axes: self._axes}
        )
        gradient = ufl.zero(form.mesh.geometry.dim)
        if form.degree_of(data) > 0:
            gradient = expand_derivatives(ufl.grad(data))
        slopes = axes * (ufl.Jacobian(form.mesh).T * gradient)
        self._enclosure = Enclosure(self._entities, ufl.as_vector([data, *slopes]))
        self._values = Enclosure(self._entities, data)

    def squares(self, dofs: np.ndarray, weights: np.ndarray, aim: Aim) -> np.ndarray:
        """The squared H1 norm of the data less its interpolant, on each reference entity."""
        enclosure, degree, (cells, sides) = self._enclosure, self._element.degree, self.where
        found, rows = self._project(), np.arange(len(cells))
        assert found.missed is not None
        aim = aim._replace(per_mean=0.0, per_norm=np.sqrt(weights[cells]))
        with np.errstate(over="ignore", invalid="ignore"):
            added = total(enclosure.entities.mesh.comm, weights[cells] * found.missed.norms**2)
        if not added <= (aim.share * aim.size) ** 2:
            new = projections.refine(enclosure, 2 * degree, degree, rows, found.missed, aim)
            found = found.with_rows(new)
        assert found.missed is not None
        for side, table in enumerate(self._interpolant):
            at = sides == side
            found.modes[at] -= np.tensordot(dofs[cells[at]], table, 1)
        norms = found.norms(np.sum(found.modes**2, axis=(1, 2)))
        return np.where(found.missed.unbounded() | (found.missed.singular > 0), np.inf, norms**2)

    def jumps(self, dofs: np.ndarray) -> np.ndarray:
        """On edges, the largest difference of two limits, or of a limit and a vertex's value.

        On faces, infinity wherever a conditional may switch.
        """
        enclosure, (cells, sides) = self._values, self.where
        enclosure.update()
        models = enclosure.on_pieces(enclosure.shape.whole(np.arange(len(cells))), ())
        if self.dim > 1:
            return np.where(models.broken, np.inf, 0)

        def errors(_rows: np.ndarray, models: Models) -> tuple[np.ndarray, float]:
            return np.where(models.mixed, np.inf, 0), 0.0

        parts = subdivide(enclosure, np.where(models.mixed, np.inf, 0), (), errors, 1)
        plain = np.setdiff1d(np.arange(len(cells)), parts.rows)
        # A piece of the size of rounding may hold a switch. Its neighbours' limits tell the jump.
        kept = ~(parts.models.mixed & (parts.shells == 1))
        vertices = np.array(basix.topology(self._element.cell_type)[1])[sides]
        ends = dofs[cells[:, None], vertices]
        everyone, zeros = np.arange(len(cells)), np.zeros(len(cells))
        rows, places, limits, mixed = (
            np.concatenate(columns)
            for columns in zip(
                (everyone, zeros - 1, ends[:, [0, 0]], zeros),
                (everyone, zeros + 2, ends[:, [1, 1]], zeros),
                (plain, zeros[plain], models.limits[plain], models.mixed[plain]),
                (
                    parts.pieces.rows[kept],
                    parts.pieces.corners[kept].mean(axis=(1, 2)),
                    parts.models.limits[kept],
                    parts.models.mixed[kept],
                ),
                strict=True,
            )
        )
        order = np.lexsort((places, rows))
        rows, limits, jumps = rows[order].astype(int), limits[order], np.zeros(len(cells))
        with np.errstate(invalid="ignore"):
            steps = np.abs(limits[1:, 0] - limits[:-1, 1])
        steps = np.where(np.isnan(steps) | (mixed[order][1:] > 0), np.inf, steps)
        np.maximum.at(jumps, rows[1:], np.where(rows[1:] == rows[:-1], steps, 0))
        return jumps

    def _project(self) -> Projected:
        """On whole entities, to the interpolant's degree."""
        enclosure, degree, count = self._enclosure, self._element.degree, len(self.where[0])
        rule, missed = reference.quadrature(enclosure.shape.cell, 2 * degree), Missed.nothing(count)
        projections.missed_by(enclosure, 2 * degree, np.arange(count), missed)
        basis = reference.orthonormal(enclosure.shape.cell, degree, rule.points)
        modes, remainders = np.zeros((count, 1 + self.dim, len(basis))), np.zeros(count)
        for rows in chunks_of(np.arange(count), rule.points.size):
            values = enclosure.sample(rows, np.tile(rule.points, (len(rows), 1, 1))).swapaxes(1, 2)
            finite = np.isfinite(values).all(axis=(1, 2))
            values[~finite], missed.norms[rows[~finite]] = 0, np.inf
            modes[rows] = values @ (basis * rule.weights).T
            remainders[rows] = np.sum((values - modes[rows] @ basis) ** 2 @ rule.weights, axis=1)
        return Projected(modes, remainders, missed)

    @functools.cached_property
    def _interpolant(self) -> np.ndarray:
        """From a cell's dofs to the modes of the values and slopes on each entity."""
        element, entity = self._element, self._enclosure.shape.cell
        rule = reference.quadrature(entity, 2 * element.degree)
        projector, tables = reference.projector(entity, element.degree, rule), []
        for points, axes in zip(
            reference.onto_entities(element.cell_type, self.dim, rule.points),
            self._axes,
            strict=True,
        ):
            values = element.tabulate(1, points)[..., 0]
            values = np.concatenate([values[:1], np.tensordot(axes, values[1:], 1)])
            tables.append((projector @ values).transpose(2, 0, 1))
        return np.array(tables)


@functools.cache
def _cones(cell: CellType, dim: int) -> np.ndarray:
    """What each entity's squared H1 norm adds, at most, to that of each of the next dimension.

    On the cone ``c + t (y - c)`` over a side, the extension is ``t r(y)``. Its gradient is
    ``M^-T (r, grad r)``, where M has the columns ``y - c`` and the side's axes.
    """
    topology = basix.topology(cell)
    table = np.zeros((len(topology[dim - 1]), len(topology[dim])))
    if dim == 1:
        return table
    corners = basix.geometry(reference.entity_type(cell, dim))
    for number, vertices in enumerate(topology[dim]):
        for side, ends in enumerate(topology[dim - 1]):
            if set(ends) <= set(vertices):
                y = corners[[vertices.index(vertex) for vertex in ends]]
                maps = [np.vstack([point - corners.mean(axis=0), y[1:dim] - y[0]]) for point in y]
                stretch = max(np.linalg.norm(np.linalg.inv(each), 2) for each in maps)
                size = abs(np.linalg.det(maps[0]))
                table[side, number] = size * (stretch**2 / dim + 1 / (dim + 2))
    return table
