"""Patches of cells, neighbours and connected pieces, from this rank's arrays alone."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.native.loader import Kernels

BATCH = 8  # as in lanes.h
_CHUNK_VALUES = 2**16  # half a megabyte


def _kernels() -> Kernels:
    return Kernels(MPI.COMM_SELF, __file__)


def load_kernels(comm: MPI.Comm) -> None:
    """Load this module's kernels on all ranks together. Its functions can then be called alone."""
    Kernels(comm, __file__)


@dataclass(frozen=True)
class Patches:
    """Lists of different lengths: patch ``p`` holds ``entries[offsets[p]:offsets[p + 1]]``."""

    offsets: np.ndarray
    entries: np.ndarray

    @classmethod
    def around(cls, cell_entities: np.ndarray, count: int) -> "Patches":
        """The cells round each of ``count`` entities, given the entities of each cell.

        An entry is ``cell * width + local index``, a position in the flattened ``cell_entities``.
        """
        offsets = np.zeros(count + 1, dtype=np.int32)
        entries = np.empty(cell_entities.size, dtype=np.int32)
        _kernels().sort_members(
            length=entries.size,
            members=cell_entities,
            count=count,
            offsets=offsets,
            entries=entries,
        )
        return cls(offsets, entries)

    @functools.cached_property
    def largest(self) -> int:
        """The size of the largest patch."""
        return int(np.diff(self.offsets).max(initial=0))

    @functools.cached_property
    def batches(self) -> np.ndarray:
        """The patches that are not empty, in runs of ``BATCH`` that have one size.

        A run that is not full repeats its last patch.
        """
        count = len(self.offsets) - 1
        batches = np.empty(count + BATCH * self.largest, dtype=np.int32)
        length = _kernels().batch_by_size(
            count=count,
            offsets=self.offsets,
            largest=self.largest,
            waiting=np.zeros((self.largest + 1, BATCH + 1), dtype=np.int32),
            batches=batches,
        )
        return batches[:length]


def find_neighbours(cell_facets: np.ndarray, count: int) -> np.ndarray:
    """The cell across each facet of each cell, or -1, for ``count`` facets."""
    neighbours = np.empty_like(cell_facets)
    cells, width = cell_facets.shape
    sums = np.zeros(count, dtype=np.uint32)
    _kernels().find_neighbours(
        cells=cells, width=width, facets=cell_facets, sums=sums, neighbours=neighbours
    )
    return neighbours


def chunks_of(cells: np.ndarray, width: int) -> list[np.ndarray]:
    """Runs of whole batches of cells, short enough for ``width`` values a cell to stay in cache."""
    step = max(_CHUNK_VALUES // width // BATCH, 8) * BATCH
    return [cells[start : start + step] for start in range(0, len(cells), step)]


def pairs_where(flags: np.ndarray) -> tuple[np.ndarray, ...]:
    """``np.nonzero`` of a table with few columns, on which that is slow."""
    return np.divmod(np.flatnonzero(flags), flags.shape[1])


def label_pieces(neighbours: np.ndarray) -> np.ndarray:
    """For each cell, the first cell of its connected piece."""
    cells, width = neighbours.shape
    labels = np.empty(cells, dtype=np.int32)
    _kernels().label_pieces(cells=cells, width=width, neighbours=neighbours, labels=labels)
    return labels
