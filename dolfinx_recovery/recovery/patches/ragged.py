"""Operations on lists of mesh entities. Only `load_kernels` communicates."""

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery._base.native.loader import Kernels


def load_kernels(comm: MPI.Comm = MPI.COMM_SELF) -> Kernels:
    """This module's kernels. Load them on all ranks together first, so that only one compiles."""
    return Kernels(comm, __file__)


def rows_of(table: np.ndarray) -> Patches:
    """The rows of a table as lists."""
    count, width = table.shape
    return Patches(np.arange(0, count * width + 1, width, dtype=np.int32), table.ravel())


def take(lists: Patches, which: np.ndarray) -> Patches:
    """Some of the lists."""
    offsets = running_sum(lists.offsets[1:].take(which) - lists.offsets.take(which))
    entries = np.empty(offsets[-1], dtype=np.int32)
    load_kernels().take(
        count=len(which),
        which=which.astype(np.int32, copy=False),
        all_offsets=lists.offsets,
        all=lists.entries,
        offsets=offsets,
        entries=entries,
    )
    return Patches(offsets, entries)


def keep(lists: Patches, wanted: np.ndarray) -> Patches:
    """The lists with only some of their entries, given a flag for each."""
    return Patches(running_sum(wanted)[lists.offsets], lists.entries[wanted])


def running_sum(sizes: np.ndarray) -> np.ndarray:
    """The offsets of lists of these sizes."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int32)
    np.cumsum(sizes, out=offsets[1:], dtype=np.int32)
    return offsets


def unite(outer: Patches, inner: Patches | np.ndarray, count: int) -> Patches:
    """For each outer list, the union of the inner lists that it names, in order of appearance.

    Args:
        outer: Lists of numbers of inner lists.
        inner: Lists, or the rows of a table.
        count: A bound on the entries of ``inner``.
    """
    if isinstance(inner, Patches):
        room = (inner.offsets[outer.entries + 1] - inner.offsets[outer.entries]).sum()
        layout = {"inner_offsets": inner.offsets, "width": 0, "inner": inner.entries}
    else:
        room = len(outer.entries) * inner.shape[1]
        layout = {"inner_offsets": None, "width": inner.shape[1], "inner": inner}
    offsets, entries = np.empty_like(outer.offsets), np.empty(room + 1, dtype=np.int32)
    load_kernels().unite(
        count=len(offsets) - 1,
        outer_offsets=outer.offsets,
        outer=outer.entries,
        seen=np.zeros(count, dtype=np.int32),
        offsets=offsets,
        entries=entries,
        **layout,
    )
    return Patches(offsets, entries[: offsets[-1]])


def join(one: Patches, other: Patches, count: int) -> Patches:
    """The unions of two sets of lists, one by one, given a bound on their entries."""
    lists = len(one.offsets) - 1
    both = Patches(
        np.concatenate([one.offsets[:-1], one.offsets[-1] + other.offsets]),
        np.concatenate([one.entries, other.entries]),
    )
    return unite(rows_of(np.arange(2 * lists, dtype=np.int32).reshape(2, lists).T), both, count)


def find_interior(cell: basix.CellType, vertices: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` vertices, whether all its facets have two cells."""
    facet_corners = np.array(basix.topology(cell)[-2], dtype=np.int32)
    marks = np.zeros(count, dtype=np.int64)
    load_kernels().mark_boundary(
        cells=len(vertices),
        corners=vertices.shape[1],
        facets=len(facet_corners),
        size=facet_corners.shape[1],
        facet_corners=facet_corners,
        vertices=vertices,
        marks=marks,
    )
    return marks == 0
