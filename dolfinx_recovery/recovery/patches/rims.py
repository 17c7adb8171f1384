"""The rims of holes, notches and fillets, along which a field varies as fast as they turn."""

import basix
import numpy as np

from dolfinx_recovery.recovery.patches.reachable_cells import Cover

_STRAIGHT = 1e-6  # a smaller angle is rounding
_SHARP = 0.8  # facets that meet at a larger angle make a corner of the domain, not a rim


def find_rims(
    cover: Cover, vertices: np.ndarray, interior: np.ndarray, polygons: bool
) -> np.ndarray | None:
    """The angles by which the boundary facets at each vertex turn into the mesh.

    Args:
        cover: The cells.
        vertices: Their vertices.
        interior: Whether each vertex is off the boundary and the borders of regions.
        polygons: Whether to look for rims that are made of flat facets too.

    Returns:
        The largest angle within a curved facet and the largest between two facets, as two rows, or
        ``None`` if all are zero.
    """
    geometry = cover.geometry
    if geometry.dim == 1 or not (polygons or geometry.element.degree > 1):
        return None
    corners = np.array(basix.topology(geometry.cell_type)[-2])
    cells, facets = _outer_facets(vertices, corners, interior)
    x, ends = cover.x[cover.nodes[cells]], vertices[cells[:, None], corners[facets]]
    points = np.take_along_axis(x, corners[facets, :, None], axis=1)
    normals = _outward_normals(points, x[:, : vertices.shape[1]].mean(axis=1))
    turns = np.zeros((2, len(interior)))
    if geometry.element.degree > 1:
        arcs = _arcs(cover, x, corners[facets], normals)
        rim = np.flatnonzero(arcs > _STRAIGHT)
        np.maximum.at(turns[0], ends[rim], arcs[rim, None])
    if polygons:
        pairs, angles = _folds(ends, points.mean(axis=1), normals)
        np.maximum.at(turns[1], ends[pairs], angles[:, None])
    return turns if turns.any() else None


def _arcs(cover: Cover, x: np.ndarray, corners: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The most that an edge of each facet turns inwards, given its cell's nodes and its corners."""
    cell = cover.geometry.cell_type
    edges = np.array(basix.topology(cell)[1])
    shapes = cover.geometry.element.tabulate(0, basix.geometry(cell)[edges].mean(axis=1))
    x = x - x[:, :1]
    ends = x[:, edges]
    depths = np.einsum("fed,fd->fe", ends.mean(axis=2) - shapes[0, :, :, 0] @ x, normals)
    lengths = np.maximum(np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2), 1e-300)
    on_facet = (edges[:, :, None] == corners[:, None, None]).any(axis=3).all(axis=2)
    # An arc that turns by a small angle stands off its chord by an eighth of that times its length.
    return np.max(8 * depths * on_facet / lengths, axis=1)


def _folds(
    ends: np.ndarray, centres: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of facets that fold gently inwards where they meet, ``(2, pairs)``, and by what."""
    ridges = ends.astype(np.int64)
    if ends.shape[1] > 2:
        others = ends[:, [1, 2, 0] if ends.shape[1] == 3 else [1, 3, 0, 2]]
        ridges = np.minimum(ridges, others) << 32 | np.maximum(ridges, others)
    order = np.argsort(ridges, axis=None)
    keys = ridges.ravel()[order]
    firsts = np.flatnonzero(keys[1:] == keys[:-1])
    firsts = firsts[~np.isin(firsts + 1, firsts) & ~np.isin(firsts - 1, firsts)]  # just two meet
    pairs = order[firsts + np.arange(2)[:, None]] // ends.shape[1]
    turns = normals[pairs[0]] - normals[pairs[1]]
    angles = np.linalg.norm(turns, axis=1)
    inwards = np.einsum("pd,pd->p", turns, centres[pairs[0]] - centres[pairs[1]]) < 0
    gentle = inwards & (angles > _STRAIGHT) & (angles < _SHARP)
    return pairs[:, gentle], angles[gentle]


def _outer_facets(
    vertices: np.ndarray, corners: np.ndarray, interior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the local number of each facet that has only one cell."""
    outer = (~interior).take(vertices)
    near = np.flatnonzero(sum(outer.T.view(np.int8)) >= corners.shape[1])
    rows, facets = np.nonzero(outer[near][:, corners].all(axis=2))
    keys = np.sort(vertices[near[rows, None], corners[facets]], axis=1)
    order = np.lexsort(keys.T)
    twins = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    single = np.delete(order, np.concatenate([twins, twins + 1]))
    return near[rows[single]], facets[single]


def _outward_normals(facet: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The unit normals of facets, given their corners and a point inside each one's cell."""
    if facet.shape[2] == 2:
        normals = (facet[:, 1] - facet[:, 0])[:, ::-1] * [1, -1]
    else:  # of a quadrilateral, these are the diagonals
        normals = np.cross(facet[:, -1] - facet[:, 0], facet[:, 2] - facet[:, 1])
    sides = np.einsum("fd,fd->f", normals, facet.mean(axis=1) - inside)
    return normals * (np.sign(sides) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300))[:, None]
