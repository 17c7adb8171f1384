"""Recoveries that are a patch fit and little else. Those of gradients are linear operators."""

import functools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery._base.mesh.reference import quadrature
from dolfinx_recovery.recovery.fit.guarded_fit import GuardedFit
from dolfinx_recovery.recovery.fit.least_squares import Samples
from dolfinx_recovery.recovery.fit.matrix import Rows
from dolfinx_recovery.recovery.fit.node_means import CellMap
from dolfinx_recovery.recovery.patches.growth import Layout, VertexPatches
from dolfinx_recovery.recovery.patches.nodes import Nodes
from dolfinx_recovery.recovery.patches.placement import Placement
from dolfinx_recovery.recovery.raw.cell_polynomials import extension


class Operator(Protocol):
    """A linear map from nodal values to a gradient at the nodes of a result."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the gradient, ``(nodes, components, dim)``."""

    def plan(self) -> None:
        """Do now what the first call would do only once."""

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix, after `plan`."""


def blended_fit(samples: Samples, result: Nodes, points: np.ndarray | None = None) -> GuardedFit:
    """Fits of the result's degree on vertex patches, blended at its nodes.

    Args:
        samples: What is fitted.
        result: The nodes.
        points: The reference points of the samples, if they are values in each cell.
    """
    layout, degree = VertexPatches(result.cover), result.element.degree

    def model(cells: np.ndarray) -> CellMap:
        assert points is not None
        table = extension(result.element.cell_type, points, result.reference, degree - 1)
        return CellMap(samples.cells[cells], table[None])

    return GuardedFit(
        layout, samples, result.placement, degree, False, None if points is None else model
    )


def complete(
    fit: GuardedFit, shares: np.ndarray, raw: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Add a fit's fallback to its shares, given the raw field at the nodes of any cells."""
    if (means := fit.fallback) is not None:
        means.add_shares(raw(means.cells).reshape(*means.shares.shape, *shares.shape[1:]), shares)
    return shares


def sampling_points(result: Nodes) -> np.ndarray:
    """Where Zienkiewicz and Zhu sample a field for a fit of the result's degree."""
    return quadrature(result.element.cell_type, 2 * result.element.degree - 2).points


class _FittedGradient:
    """A fit that falls back on the cells' own gradients."""

    fit: GuardedFit

    def __init__(self, source: Nodes, reference: np.ndarray) -> None:
        self._source, self._reference = source, reference

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the gradient, ``(nodes, components, dim)``."""
        return complete(self.fit, self._fitted(values), lambda _: self._raw(values))

    def plan(self) -> None:
        """Do now what the first call would do only once."""
        self.fit.plan()

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix, after `plan`."""
        yield from self._fitted_rows()
        if self.fit.fallback is not None:
            yield from self.fit.fallback.rows_of(self._raw)

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        return self.fit(values)

    def _fitted_rows(self) -> Iterator[Rows]:
        return self.fit.rows()

    @functools.cached_property
    def _raw(self) -> CellMap:
        assert self.fit.fallback is not None
        return _own_gradients(self._source, self._reference, self.fit.fallback.cells)


class NodalGradient(_FittedGradient):
    """The gradient of a fit of degree k + 1 to the nodal values of degree k."""

    def __init__(
        self, layout: Layout, source: Nodes, nodes: Placement, quiet: bool = False
    ) -> None:
        super().__init__(source, nodes.reference)
        samples, degree = Samples.at(source.placement), source.element.degree + 1
        model = functools.partial(_own_gradients, source, nodes.reference)
        self.fit = GuardedFit(layout, samples, nodes, degree, True, model, quiet)


class SampledGradient(_FittedGradient):
    """Zienkiewicz and Zhu's recovery: a fit of degree k to the gradient at quadrature points."""

    def __init__(self, source: Nodes, result: Nodes) -> None:
        super().__init__(source, result.reference)
        cover, points = source.cover, sampling_points(result)
        self._dofs, self._inverses = source.cells, cover.inverse_jacobians(points)[0]
        self._slopes = source.element.tabulate(1, points)[1:, :, :, 0]  # (dim, points, dofs)
        self.fit = blended_fit(Samples.at(cover.scatter(points, cover.halo.size)), result, points)

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        local = values[self._dofs]
        slopes = np.einsum("cnk,rqn->cqkr", local - local[:, :1], self._slopes, optimize=True)
        shape = (values.shape[1], len(self._slopes))
        samples = np.ascontiguousarray(slopes @ self._inverses).reshape(-1, shape[0] * shape[1])
        return self.fit(samples).reshape(-1, *shape)

    def _fitted_rows(self) -> Iterator[Rows]:
        dim, points, dofs = self._slopes.shape
        for rows in self.fit.rows():
            cells = rows.columns.entries[::points] // points  # a cell's samples stay together
            scaled = rows.weights.reshape(-1, points, 1, 1) * self._inverses[cells]
            weights = np.einsum("cqrd,rqn->cnd", scaled, self._slopes, optimize=True)
            columns = Patches(rows.columns.offsets // points * dofs, self._dofs[cells].ravel())
            yield Rows(rows.nodes, columns, weights.reshape(-1, dim))


def _own_gradients(source: Nodes, reference: np.ndarray, cells: np.ndarray) -> CellMap:
    """The map from nodal values to some cells' gradients at reference points. Collective."""
    slopes = source.element.tabulate(1, reference)[1:, :, :, 0]
    inverses = source.cover.inverse_jacobians(reference, cells)[0]
    return CellMap(source.cells[cells], slopes, inverses)
