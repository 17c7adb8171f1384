"""Move rows of arrays between ranks, on a PETSc star forest."""

import functools
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

_TYPES = {np.dtype("f8"): MPI.DOUBLE, np.dtype("i4"): MPI.INT, np.dtype("i8"): MPI.INT64_T}


class Channel:
    """A communicator for a family of stars alone.

    Python may drop a star at different times on different ranks. On a communicator that other
    PETSc objects come and go on, the ranks would then disagree on whether PETSc has a copy of it.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.petsc = None
        if comm.size > 1:
            private = comm.Dup()
            self.petsc = PETSc.Comm(private).duplicate()
            weakref.finalize(self, _free, self.petsc, private).atexit = False


def _free(petsc: PETSc.Comm, private: MPI.Comm) -> None:
    if not MPI.Is_finalized() and not PETSc.Sys.isFinalized():
        petsc.destroy()
        private.Free()


def _destroy(forest: PETSc.SF, _kept_until_now: Channel) -> None:
    forest.destroy()


class Star:
    """Links from this rank's leaves to roots on any rank. Every method is collective.

    Rows hold float64 or int32 values; int64 ones can be copied but not combined. On one rank a
    star has no leaves, and does nothing.

    Args:
        channel: Where messages go.
        roots: The number of roots on this rank.
        addresses: For each leaf, the rank and the index of its root.
    """

    def __init__(self, channel: Channel, roots: int, addresses: np.ndarray) -> None:
        self.roots, self.leaves = roots, len(addresses)
        self._forest = None
        if channel.petsc is not None:
            self._forest = PETSc.SF().create(channel.petsc)
            self._forest.setType("basic")
            self._forest.setGraph(roots, None, addresses.astype(PETSc.IntType).ravel())
            weakref.finalize(self, _destroy, self._forest, channel).atexit = False

    def degrees(self) -> np.ndarray:
        """The number of leaves of each root."""
        rows = np.zeros(self.roots + self.leaves, dtype=np.int32)
        rows[self.roots :] = 1
        self.reverse(rows)
        return rows[: self.roots]

    @functools.cached_property
    def wanted(self) -> np.ndarray:
        """The roots that have leaves."""
        return np.flatnonzero(self.degrees() > 0)

    def fetch(self, root_rows: np.ndarray) -> np.ndarray:
        """For each leaf, the row of its root."""
        leaf_rows = np.empty((self.leaves, *root_rows.shape[1:]), dtype=root_rows.dtype)
        self._broadcast(np.ascontiguousarray(root_rows), leaf_rows)
        return leaf_rows

    def extend(self, rows: np.ndarray) -> np.ndarray:
        """The roots' rows, which ``rows`` starts with, and then the leaves'. No copy in serial."""
        rows = rows[: self.roots]
        return rows if self._forest is None else np.concatenate([rows, self.fetch(rows)])

    def forward(self, rows: np.ndarray) -> None:
        """Copy from roots to leaves, in an array that starts with those and ends with these."""
        self._broadcast(rows[: self.roots], rows[len(rows) - self.leaves :])

    def reverse(self, rows: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Combine the leaves into their roots, in an array like that of `forward`."""
        if self._forest is not None:
            with _row_type(rows) as unit:
                arguments = (unit, rows[len(rows) - self.leaves :], rows[: self.roots], op)
                self._forest.reduceBegin(*arguments)
                self._forest.reduceEnd(*arguments)

    def share(self, rows: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Give each root and its leaves the combination of all their rows."""
        self.reverse(rows, op)
        self.forward(rows)

    def gather(self, leaf_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of all leaves of this rank's roots, and the root of each."""
        roots = np.repeat(np.arange(self.roots, dtype=np.int32), self.degrees())
        rows = np.empty((len(roots), *leaf_rows.shape[1:]), dtype=leaf_rows.dtype)
        if self._forest is not None:
            with _row_type(rows) as unit:
                arguments = (unit, np.ascontiguousarray(leaf_rows), rows)
                self._forest.gatherBegin(*arguments)
                self._forest.gatherEnd(*arguments)
        return rows, roots

    def _broadcast(self, root_rows: np.ndarray, leaf_rows: np.ndarray) -> None:
        if self._forest is not None:
            with _row_type(leaf_rows) as unit:
                self._forest.bcastBegin(unit, root_rows, leaf_rows, MPI.REPLACE)
                self._forest.bcastEnd(unit, root_rows, leaf_rows, MPI.REPLACE)


@contextmanager
def _row_type(rows: np.ndarray) -> Iterator[MPI.Datatype]:
    if not rows.flags.c_contiguous:
        raise TypeError("a star moves contiguous rows only")
    width = int(np.prod(rows.shape[1:]))
    if width == 1:  # PETSc cannot add in a derived type of length one
        yield _TYPES[rows.dtype]
        return
    unit = _TYPES[rows.dtype].Create_contiguous(width).Commit()
    try:
        yield unit
    finally:
        unit.Free()
