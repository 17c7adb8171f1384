"""Which edges of a plate are held, and whether they keep it from moving."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base.checks import check_choice
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.mesh.triangles import EDGES, Triangles
from dolfinx_recovery.problems.inputs import tagged_facets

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
        _check_held(triangles, clamped[facets.cells], simple[facets.cells])


def _check_held(triangles: Triangles, clamped: np.ndarray, simple: np.ndarray) -> None:
    """Each piece needs a clamped edge, or simple edges that are not all on one line."""
    pieces = FloatingPieces(Halo(triangles.mesh), clamped.any(axis=1))
    cells, edges = np.nonzero(simple)
    ends = triangles.corners[cells[:, None], EDGES[edges]].reshape(-1, 2).T
    cells = np.repeat(cells, 2)
    counts = np.maximum(pieces.sum(np.ones(len(cells)), cells), 1)
    x, y = (z - np.append(pieces.sum(z, cells) / counts, 0)[pieces.labels[cells]] for z in ends)
    xx, xy, yy = (pieces.sum(product, cells) for product in (x * x, x * y, y * y))
    if np.any(xx * yy - xy**2 <= 1e-13 * (xx + yy) ** 2):
        raise ValueError(
            "the supports do not hold the plate, or one of its separate pieces: clamp an edge, or "
            "support edges that are not all on one line. Edges that are not named are free."
        )
