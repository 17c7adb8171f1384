"""Which edges of a plate are held, and whether they keep it from moving."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base.checks import check_choice
from dolfinx_recovery._base.collective import anywhere, reduce, together
from dolfinx_recovery._base.halo import Halo
from dolfinx_recovery._base.patches import label_pieces
from dolfinx_recovery._base.triangles import EDGES, Triangles
from dolfinx_recovery.problems.data import tagged_facets

_KINDS = ("clamped", "simple", "free")


class Supports:
    """What holds each of this rank's facets, ghosts included. Making one is collective.

    Attributes:
        halo: A halo without cells, whose ``facets`` number them.
        fixed: Where the deflection is zero: on clamped and simple edges, and over inner walls.
        hinged: Where the normal moment is zero: on the simple and free edges of the boundary.
    """

    def __init__(self, triangles: Triangles, supports: Any, facet_tags: MeshTags | None) -> None:
        mesh = triangles.mesh
        by_tag = supports if isinstance(supports, Mapping) else {}
        with together(mesh.comm):
            if supports is not by_tag:
                check_choice(supports, _KINDS, "supports, unless it is a dict by facet tag,")
            for tag, kind in by_tag.items():
                check_choice(kind, _KINDS, f"supports[{tag!r}]")
        self.halo = Halo(mesh, depth=0)
        facets = self.halo.facets

        # For each facet, the ranks that name it as each kind, and then its number of cells.
        counts = np.zeros((facets.count, 4), dtype=np.int32)
        for tag, found in tagged_facets(mesh, facet_tags, by_tag, "supports").items():
            counts[found, _KINDS.index(by_tag[tag])] = 1
        counts[:, 3] = np.bincount(facets.cells.ravel(), minlength=facets.count)
        facets.star.share(counts)
        boundary = counts[:, 3] == 1
        if supports is not by_tag:
            counts[boundary, _KINDS.index(supports)] = 1
        clamped, simple, free = counts[:, :3].T > 0
        if anywhere(mesh.comm, (clamped | free) & ~boundary):
            raise ValueError(
                'an edge inside the plate can only be "simple", a wall underneath. To clamp or '
                "free it, cut the mesh along it."
            )
        self.fixed, self.hinged = clamped | simple, boundary & ~clamped
        self._check_held(triangles, clamped[facets.cells], simple[facets.cells])

    def _check_held(self, triangles: Triangles, clamped: np.ndarray, simple: np.ndarray) -> None:
        """Each piece needs a clamped edge, or simple edges that are not all on one line."""
        comm = self.halo.comm
        count, pieces = _number_pieces(self.halo)

        def sums(cells: np.ndarray, *columns: np.ndarray) -> np.ndarray:
            return reduce(comm, [np.bincount(pieces[cells], c, count) for c in columns])

        cells, edges = np.nonzero(simple)
        x, y = triangles.corners[cells[:, None], EDGES[edges]].reshape(-1, 2).T
        cells = np.repeat(cells, 2)
        points, *firsts = sums(cells, np.ones(len(cells)), x, y)
        x, y = [x, y] - (firsts / np.maximum(points, 1))[:, pieces[cells]]
        xx, xy, yy = sums(cells, x * x, x * y, y * y)
        spread = xx * yy - xy**2 > 1e-13 * (xx + yy) ** 2
        held = spread | (sums(triangles.cells, clamped.any(axis=1))[0] > 0)
        if not held.all():
            part = "the plate" if count == 1 else f"one of the mesh's {count} separate pieces"
            raise ValueError(
                f"the supports do not hold {part}: clamp an edge, or support edges that are not "
                "all on one line. Edges that supports does not name are free."
            )


def _number_pieces(halo: Halo) -> tuple[int, np.ndarray]:
    """The number of pieces that edges join the mesh into, and the piece of each owned cell."""
    comm, facets = halo.comm, halo.facets
    firsts, local = np.unique(label_pieces(halo.neighbours), return_inverse=True)
    labels = (comm.exscan(len(firsts)) or 0) + np.arange(len(firsts), dtype=np.int32)
    changed = comm.size > 1
    while changed:  # the least label spreads by one rank a round
        offers = np.full(facets.count, np.iinfo(np.int32).max, dtype=np.int32)
        offers[facets.cells] = labels[local, None]
        facets.star.share(offers, MPI.MIN)
        before = labels.copy()
        np.minimum.at(labels, local, offers[facets.cells].min(axis=1))
        changed = anywhere(comm, labels != before)
    names = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    return len(names), np.searchsorted(names, labels)[local]
