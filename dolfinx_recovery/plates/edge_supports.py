"""Which edges of a plate are held, and whether they keep it from moving."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_recovery._base.checks import check_choice
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.mesh.triangles import EDGES, Triangles
from dolfinx_recovery.problems.inputs import tagged_facets

_KINDS = ("clamped", "simple", "free", "guided")


class Supports:
    """What holds each of this rank's facets, ghosts included. Making one is collective.

    Attributes:
        halo: A halo without cells, whose ``facets`` number them.
        fixed: Where the deflection is zero: on clamped and simple edges, and over inner walls.
        hinged: Where the normal moment is zero: on the simple and free edges of the boundary.
        guided: Where the slope and the shear are zero, as on a line of symmetry.
    """

    def __init__(self, triangles: Triangles, supports: Any, facet_tags: MeshTags | None) -> None:
        mesh = triangles.mesh
        whole = not isinstance(supports, Mapping)
        with together(mesh.comm):
            if whole:
                check_choice(supports, _KINDS, "supports, unless it is a dict by facet tag,")
            by_tag = {} if whole else _by_single_tag(supports)
        self.halo = Halo(mesh, depth=0)
        facets = self.halo.facets

        # For each facet, the ranks that name it as each kind, and then its number of cells.
        counts = np.zeros((facets.count, len(_KINDS) + 1), dtype=np.int32)
        for tag, found in tagged_facets(mesh, facet_tags, by_tag, "supports").items():
            counts[found, _KINDS.index(by_tag[tag])] = 1
        counts[:, -1] = np.bincount(facets.cells.ravel(), minlength=facets.count)
        facets.star.share(counts)
        boundary = counts[:, -1] == 1
        if whole:
            counts[boundary, _KINDS.index(supports)] = 1
        clamped, simple, free, guided = counts[:, :-1].T > 0
        if anywhere(mesh.comm, (clamped | free | guided) & ~boundary):
            raise ValueError(
                'an edge inside the plate can only be "simple", a wall underneath. To clamp, '
                "guide or free it, cut the mesh along it."
            )
        self.fixed, self.hinged = clamped | simple, boundary & ~clamped & ~guided
        self.guided = guided & ~self.fixed
        _check_held(triangles, *(kind[facets.cells] for kind in (clamped, simple, guided)))


def _by_single_tag(supports: Mapping[Any, Any]) -> dict[Any, str]:
    """A tuple of tags stands for each of them, as in a UFL measure."""
    by_tag: dict[Any, str] = {}
    for key, kind in supports.items():
        check_choice(kind, _KINDS, f"supports[{key!r}]")
        for tag in key if isinstance(key, tuple | frozenset | range) else [key]:
            if not isinstance(tag, Real):
                raise TypeError(
                    f"a key of supports is a facet tag or a tuple of them, not {key!r}."
                )
            if by_tag.setdefault(tag, kind) != kind:
                raise ValueError(f"supports makes the tag {tag} both {by_tag[tag]} and {kind}.")
    return by_tag


def _check_held(
    triangles: Triangles, clamped: np.ndarray, simple: np.ndarray, guided: np.ndarray
) -> None:
    """Each piece needs a clamped edge, or simple ones about whose line it cannot tilt."""
    pieces = FloatingPieces(Halo(triangles.mesh), clamped.any(axis=1))
    cells, edges = np.nonzero(simple)
    ends = triangles.corners[cells[:, None], EDGES[edges]].reshape(-1, 2).T
    cells = np.repeat(cells, 2)
    counts = pieces.sum(np.ones(len(cells)), cells)
    unsupported, counts = counts == 0, np.maximum(counts, 1)
    x, y = (z - np.append(pieces.sum(z, cells) / counts, 0)[pieces.labels[cells]] for z in ends)
    # A guided edge keeps the plate level across it, as two supports on either side of it would.
    rows, edges = np.nonzero(guided)
    along_x, along_y = triangles.edges[rows, edges].T
    x, y, cells = np.append(x, along_y), np.append(y, -along_x), np.append(cells, rows)
    xx, xy, yy = (pieces.sum(product, cells) for product in (x * x, x * y, y * y))
    if np.any(unsupported | (xx * yy - xy**2 <= 1e-13 * (xx + yy) ** 2)):
        raise ValueError(
            "the supports do not hold the plate, or one of its separate pieces: clamp an edge, or "
            "support edges that are not all on one line. Guided edges carry no load, and edges "
            "that are not named are free."
        )
