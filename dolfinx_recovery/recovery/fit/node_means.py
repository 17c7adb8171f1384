"""The raw field of some cells at their nodes, and its mean over the cells at each node."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches, chunks_of
from dolfinx_recovery.recovery.fit.matrix import Rows
from dolfinx_recovery.recovery.patches import ragged
from dolfinx_recovery.recovery.patches.growth import Layout
from dolfinx_recovery.recovery.patches.placement import Placement


def mean_by(places: np.ndarray, field: np.ndarray, count: int = 0) -> np.ndarray:
    """The mean of ``(cells, nodes, ...)`` at ``places``, of which there are ``count`` or more."""
    shape, counts = field.shape[2:], np.maximum(np.bincount(places.ravel(), minlength=count), 1)
    columns = np.ascontiguousarray(field).reshape(places.size, math.prod(shape)).view(np.float64)
    means = np.empty((len(counts), columns.shape[1]))
    for k, column in enumerate(columns.T):
        means[:, k] = np.bincount(places.ravel(), column, count) / counts
    return means.view(field.dtype).reshape(len(counts), *shape)


@dataclass(frozen=True)
class CellMap:
    """A linear map from values in each of some cells to a field, or its gradient, at its nodes.

    Attributes:
        columns: The numbers of each cell's values.
        table: The map on the reference cell, ``(outputs, nodes, values)``.
        inverses: For a gradient, the inverse Jacobians, as `Cover.inverse_jacobians` gives them.
    """

    columns: np.ndarray
    table: np.ndarray
    inverses: np.ndarray | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The field ``(cells, nodes, columns, outputs)``, given a row for each value."""
        local = values[self.columns]
        if self.inverses is not None:
            local -= local[:, :1].copy()
        return self.blend(local[:, None], np.ones((self.table.shape[1], 1)))

    def blend(self, local: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """The sum of the fields of ``(cells, corners, values, columns)``, times hat functions."""
        table = np.einsum("rnj,nv->vjnr", self.table, hats)
        field = np.tensordot(local, table, axes=((1, 2), (0, 1))).swapaxes(1, 2)
        if self.inverses is None:
            return field
        terms = (field[..., r, None] * self.inverses[:, :, None, r] for r in range(len(self.table)))
        return functools.reduce(np.add, terms)

    def matrices(self, rows: np.ndarray) -> np.ndarray:
        """The map of some of the cells, ``(cells, nodes, values, outputs)``."""
        table = self.table.transpose(1, 2, 0)
        if self.inverses is None:
            return np.broadcast_to(table, (len(rows), *table.shape))
        return table @ self.inverses[rows]


class Means:
    """Means over the cells at each node, in an amount for each centre. Nothing here communicates.

    Args:
        layout: The patches.
        nodes: The nodes.
        amounts: A number for each of the layout's centres.

    Attributes:
        cells: The cells at the centres whose amounts are not zero.
        centres: The centres of each of those cells.
        amounts: The amounts of those.
        hats: The share of a cell's centres at each of its nodes.
        shares: The blended amounts at each cell's nodes.
    """

    def __init__(self, layout: Layout, nodes: Placement, amounts: np.ndarray) -> None:
        self.cells, self.centre_count = layout.cells_at(amounts != 0), len(amounts)
        self.centres, self.hats = layout.centres_of(self.cells), layout.hats(nodes.reference)
        self.amounts = amounts[self.centres]
        self.shares = self.amounts @ self.hats.T
        self._nodes, self._places = nodes.cells[self.cells], layout.places(self.cells, self.hats)
        self._counts = np.bincount(self._places.ravel())

    def add(self, field: np.ndarray, result: np.ndarray) -> None:
        """Add the mean of ``(cells, nodes, ...)`` to a result."""
        result[self._nodes] += mean_by(self._places, field)[self._places]  # adds once at each node

    def add_shares(self, field: np.ndarray, result: np.ndarray) -> None:
        """Add the mean of ``(cells, nodes, columns, outputs)``, times the shares, to a result."""
        self.add(field * self.shares[:, :, None, None], result)

    def rows_of(self, cell_map: CellMap) -> Iterator[Rows]:
        """`add_shares` of a map's field, as a matrix."""
        for rows in chunks_of(np.arange(len(self.cells)), cell_map.table.size):
            weights = cell_map.matrices(rows)
            yield self.spread(rows, self.shares[rows], cell_map.columns[rows], weights)

    def spread(
        self, rows: np.ndarray, shares: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> Rows:
        """Turn matrices that give some cells' values into rows that give their part of the means.

        Args:
            rows: Positions in `cells`.
            shares: A factor for each of their nodes.
            columns: The columns of each one's matrix.
            weights: The matrices, ``(cells, nodes, columns, outputs)``.
        """
        cells, local = np.nonzero(np.abs(shares) > 1e-14)
        places = self._places[rows[cells], local]
        nodes = ragged.take(self._nodes_at, places)
        cells, local, places = (
            np.repeat(a, np.diff(nodes.offsets)) for a in (cells, local, places)
        )
        scaled = (
            weights[cells, local] * (shares[cells, local] / self._counts[places])[:, None, None]
        )
        return Rows(
            nodes.entries, ragged.rows_of(columns[cells]), scaled.reshape(-1, weights.shape[3])
        )

    @functools.cached_property
    def _nodes_at(self) -> Patches:
        """The nodes at each place. In a DG space, each cell has its own."""
        nodes, first = np.unique(self._nodes, return_index=True)
        lists = Patches.around(self._places.ravel()[first].astype(np.int32), len(self._counts))
        return Patches(lists.offsets, nodes[lists.entries])
