"""Gradient recoveries that are a patch fit and little else, as linear operators on nodal values."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery._base.mesh.reference import quadrature
from dolfinx_recovery.recovery.fit.least_squares import Fit, Samples
from dolfinx_recovery.recovery.fit.matrix import Rows
from dolfinx_recovery.recovery.fit.nodes import Nodes
from dolfinx_recovery.recovery.fit.patch_growth import Layout, VertexPatches


class Operator(Protocol):
    """A linear map from nodal values to a gradient at the nodes of a result."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the gradient, ``(nodes, components, dim)``."""

    def plan(self) -> None:
        """Do now what the first call would do only once."""

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix, after `plan`."""


def nodal_fit(layout: Layout, source: Nodes, result: Nodes) -> Fit:
    """The gradient of a fit of degree k + 1 to the nodal values of degree k."""
    samples = Samples.at(source.placement)
    targets = layout.targets(result.placement)
    return Fit(layout, samples, targets, source.element.degree + 1, gradient=True)


def blended_fit(samples: Samples, result: Nodes) -> Fit:
    """Fits of the result's degree on vertex patches, blended at its nodes."""
    layout = VertexPatches(result.cover)
    targets = layout.targets(result.placement)
    return Fit(layout, samples, targets, result.element.degree, gradient=False)


def sampling_points(result: Nodes) -> np.ndarray:
    """Where Zienkiewicz and Zhu sample a field for a fit of the result's degree."""
    return quadrature(result.element.cell_type, 2 * result.element.degree - 2).points


class SampledGradient:
    """Zienkiewicz and Zhu's recovery: a fit of degree k to the gradient at quadrature points."""

    def __init__(self, source: Nodes, result: Nodes) -> None:
        cover, reference = source.cover, sampling_points(result)
        self._dofs, self._inverses = source.cells, cover.inverse_jacobians(reference)[0]
        self._slopes = source.element.tabulate(1, reference)[1:, :, :, 0]  # (dim, points, dofs)
        self._fit = blended_fit(Samples.at(cover.scatter(reference, cover.halo.size)), result)
        self.plan = self._fit.plan

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the gradient, ``(nodes, components, dim)``."""
        local = values[self._dofs]
        slopes = np.einsum("cnk,rqn->cqkr", local - local[:, :1], self._slopes, optimize=True)
        shape = (values.shape[1], len(self._slopes))
        samples = np.ascontiguousarray(slopes @ self._inverses).reshape(-1, shape[0] * shape[1])
        return self._fit(samples).reshape(-1, *shape)

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix, after `plan`."""
        dim, points, dofs = self._slopes.shape
        for rows in self._fit.rows():
            cells = rows.columns.entries[::points] // points  # a cell's samples stay together
            scaled = rows.weights.reshape(-1, points, 1, 1) * self._inverses[cells]
            weights = np.einsum("cqrd,rqn->cnd", scaled, self._slopes, optimize=True)
            columns = Patches(rows.columns.offsets // points * dofs, self._dofs[cells].ravel())
            yield Rows(rows.nodes, columns, weights.reshape(-1, dim))
