"""Meshes in which very many cells meet at a vertex or along an edge, as (points, cells)."""

import numpy as np

from support import meshes


def disc(n):
    """n triangles round the origin."""
    angles, i = 2 * np.pi * np.arange(n) / n, np.arange(n)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    return points, np.column_stack([np.full(n, n), i, (i + 1) % n])


def spindle(n):
    """n tetrahedra round the z axis."""
    points, cells = disc(n)
    points = np.column_stack([points, np.zeros(n + 1)])
    points = np.vstack([points[:n], [0, 0, -1], [0, 0, 1]])
    return points, np.column_stack([cells, np.full(n, n + 1)])


def ball(n):
    """12 n^2 tetrahedra that join the centre of the unit cube to its surface."""
    square, triangles = meshes.simplices(n, n)
    faces = [np.insert(square, axis, side, axis=1) for axis in range(3) for side in (0, 1)]
    points, numbers = np.unique(np.vstack(faces), axis=0, return_inverse=True)
    cells = numbers.reshape(6, -1)[:, triangles].reshape(-1, 3)
    return np.vstack([points, [0.5] * 3]), np.column_stack(
        [cells, np.full(len(cells), len(points))]
    )
