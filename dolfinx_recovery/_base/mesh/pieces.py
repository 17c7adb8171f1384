"""The connected pieces of a mesh that nothing holds, across ranks."""

import numpy as np

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import label_pieces


class FloatingPieces:
    """The connected sets of cells of which none is ``held``. All is collective.

    Cells are connected across facets, or as ``links`` says, a table like ``halo.neighbours``.

    Attributes:
        count: The number of them on all ranks.
        labels: For each owned cell its piece, or ``count`` if it is in none.
        anchors: Whether each owned cell is the one that stands for its piece.
    """

    def __init__(self, halo: Halo, held: np.ndarray, links: np.ndarray | None = None) -> None:
        self._comm, topology = halo.comm, halo.mesh.topology
        first = topology.index_map(topology.dim).local_range[0]
        numbers = first + np.arange(halo.owned, dtype=float)
        pieces = label_pieces(halo.neighbours if links is None else links)
        names = halo.cells.extend(np.where(held, -1, numbers))
        while True:  # the least name spreads by at least one rank each round
            least = np.full(halo.size, np.inf)
            np.minimum.at(least, pieces, names)
            if not anywhere(self._comm, least[pieces] < names):
                break
            names = halo.cells.extend(least[pieces])
        names = names[: halo.owned]
        self.anchors = names == numbers
        floating = np.sort(self._comm.allreduce(numbers[self.anchors].tolist()))
        self.count = len(floating)
        self.labels = np.where(names < 0, self.count, np.searchsorted(floating, names))

    def sum(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum over each piece of values on the owned cells, or on some of them."""
        return reduce(self._comm, np.bincount(self.labels[cells], values, self.count + 1)[:-1])

    def spread(self, sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values on the owned cells, in proportion to weights, that have these sums."""
        return np.append(sums / self.sum(weights), 0)[self.labels] * weights
