"""Open a periodic mesh along its seams, where cells share a vertex but not its coordinates.

Each side gets its own copy of the vertices and nodes there. The copies follow the others.
"""

from typing import NamedTuple

import numpy as np


class Opened(NamedTuple):
    """Entities, of which those on a seam have a copy for each side.

    Attributes:
        cells: The copies that each cell has.
        origins: For each copy, the entity that it stands for.
    """

    cells: np.ndarray
    origins: np.ndarray


def open_vertices(vertices: np.ndarray, count: int, corners: np.ndarray, x: np.ndarray) -> Opened:
    """Copy each of ``count`` vertices for each place that it has.

    Args:
        vertices: The vertices of each cell.
        count: The number of vertices.
        corners: The rows of ``x`` that each cell has for them.
        x: The geometry's coordinates.
    """
    homes = np.zeros(count, dtype=np.int32)
    homes[vertices] = corners
    rows = np.unique(np.flatnonzero(homes[vertices] != corners) // vertices.shape[1])
    places = x[corners[rows]]
    shifts = places - x[homes[vertices[rows]]]
    sizes = np.abs(places - places[:, :1]).max(axis=(1, 2))
    moved = np.abs(shifts).max(axis=2) > 1e-6 * sizes[:, None]
    found, copies = np.unique(
        np.column_stack([vertices[rows][moved], places[moved]]), axis=0, return_inverse=True
    )
    origins = np.concatenate([np.arange(count, dtype=np.int32), found[:, 0].astype(np.int32)])
    if len(found) == 0:
        return Opened(vertices, origins)
    opened, (cells, local) = vertices.copy(), np.nonzero(moved)
    opened[rows[cells], local] = count + copies.ravel()
    return Opened(opened, origins)


def open_nodes(nodes: np.ndarray, count: int, vertices: Opened, hats: np.ndarray) -> Opened:
    """Copy each of ``count`` nodes as the vertices round it are.

    Args:
        nodes: The nodes of each cell.
        count: The number of nodes.
        vertices: The opened vertices.
        hats: Their hat functions at a cell's nodes, ``(nodes, corners)``.
    """
    on_seam = (np.bincount(vertices.origins) > 1)[vertices.origins]
    rows = np.flatnonzero(on_seam[vertices.cells].any(axis=1))
    found = np.stack([nodes[rows], coincident(vertices.cells[rows], hats)], axis=2)
    pairs, which = np.unique(found.reshape(-1, 2), axis=0, return_inverse=True)
    numbers, is_copy = pairs[:, 0].astype(np.int32), np.diff(pairs[:, 0], prepend=-1) == 0
    origins = np.concatenate([np.arange(count, dtype=np.int32), numbers[is_copy]])
    numbers[is_copy] = np.arange(count, len(origins))
    opened = nodes.copy()
    opened[rows] = numbers[which].reshape(len(rows), nodes.shape[1])
    return Opened(opened, origins)


def coincident(vertices: np.ndarray, hats: np.ndarray) -> np.ndarray:
    """Number some cells' nodes, alike where the same vertices' hat functions have equal values."""
    codes = np.random.default_rng(0).integers(2**63, size=vertices.max(initial=0) + 1)
    keys = codes[vertices] @ np.rint(2**20 * hats.T + 0.1).astype(np.int64)
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
