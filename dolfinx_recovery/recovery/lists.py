"""Operations on lists of mesh entities. Only `load_kernels` communicates."""

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_recovery._base.kernels import Kernels
from dolfinx_recovery._base.patches import Patches


def load_kernels(comm: MPI.Comm = MPI.COMM_SELF) -> Kernels:
    """This module's kernels. Load them on all ranks together first, so that only one compiles."""
    return Kernels(comm, __file__)


def rows_of(table: np.ndarray) -> Patches:
    """The rows of a table as lists."""
    count, width = table.shape
    return Patches(np.arange(0, count * width + 1, width, dtype=np.int32), table.ravel())


def take(lists: Patches, which: np.ndarray) -> Patches:
    """Some of the lists."""
    starts = lists.offsets[which]
    sizes = lists.offsets[which + 1] - starts
    offsets = running_sum(sizes)
    positions = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)
    return Patches(offsets, lists.entries[positions])


def keep(lists: Patches, wanted: np.ndarray) -> Patches:
    """The lists with only some of their entries, given a flag for each."""
    return Patches(running_sum(wanted)[lists.offsets], lists.entries[wanted])


def running_sum(sizes: np.ndarray, dtype: type = np.int32) -> np.ndarray:
    """The offsets of lists of these sizes."""
    offsets: np.ndarray = np.zeros(len(sizes) + 1, dtype=dtype)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def unite(outer: Patches, inner: Patches | np.ndarray, count: int) -> Patches:
    """For each outer list, the union of the inner lists that it names, in order of appearance.

    Args:
        outer: Lists of numbers of inner lists.
        inner: Lists, or the rows of a table.
        count: A bound on the entries of ``inner``.
    """
    if isinstance(inner, Patches):
        room = min(len(outer.entries) * inner.largest, (len(outer.offsets) - 1) * count)
        if room > 4 * len(inner.entries):  # a few long lists must not make it huge
            room = int(np.diff(inner.offsets)[outer.entries].sum())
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


def find_supports(
    around: Patches, hats: np.ndarray, nodes: np.ndarray, count: int
) -> tuple[Patches, np.ndarray]:
    """For each vertex, the nodes at which its hat function is not zero, and its values there.

    Args:
        around: The result of `Patches.around` for the vertices.
        hats: The hat functions at a cell's nodes, ``(corners, nodes)``.
        nodes: The nodes of each cell.
        count: The number of nodes.
    """
    inside = hats > 1e-12
    support = np.nonzero(inside)[1].astype(np.int32).reshape(len(hats), -1)
    room = len(around.entries) * support.shape[1] + 1
    offsets, entries = np.empty_like(around.offsets), np.empty(room, dtype=np.int32)
    weights = np.empty(room)
    load_kernels().find_supports(
        count=len(offsets) - 1,
        around_offsets=around.offsets,
        around=around.entries,
        corners=len(hats),
        size=support.shape[1],
        support=support,
        hats=hats[inside],
        width=nodes.shape[1],
        nodes=nodes,
        seen=np.zeros(count, dtype=np.int32),
        offsets=offsets,
        entries=entries,
        weights=weights,
    )
    return Patches(offsets, entries[: offsets[-1]]), weights[: offsets[-1]]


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


def locate_nodes(
    nodes: np.ndarray, count: int, shapes: np.ndarray, geometry: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The coordinates of ``count`` nodes.

    Args:
        nodes: The nodes of each cell.
        count: The number of nodes.
        shapes: The geometry's shape functions at a cell's nodes, ``(nodes, shapes)``.
        geometry: The rows of ``x`` that each cell is made from.
        x: The geometry's coordinates.
    """
    points = np.zeros((count, x.shape[1]))
    load_kernels().locate_nodes(
        cells=len(nodes),
        width=nodes.shape[1],
        nodes=nodes,
        count=count,
        homes=np.zeros(count, dtype=np.int32),
        size=shapes.shape[1],
        shapes=np.ascontiguousarray(shapes),
        geometry=geometry,
        dim=x.shape[1],
        x=x,
        points=points,
    )
    return points
