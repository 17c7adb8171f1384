"""A closed surface on matplotlib's 3D axes. Importing this module imports matplotlib.

Matplotlib sorts whole collections by depth, so that edges over a field would show through the body
or vanish behind it. Here the colours and the edges of all facets are sorted together.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from mpl_toolkits.mplot3d import proj3d

_LIGHT = np.array([0.2, -0.5, 0.84])


class Layer(NamedTuple):
    """Polygons on facets.

    Attributes:
        polygons: Their corners, ``(facets, polygons, corners, 3)``.
        frames: For each facet, its centre and an outward normal.
        width: That of the polygons' black outlines. If it is 0, the collection's values fill them.
    """

    polygons: np.ndarray
    frames: np.ndarray
    width: float


class SurfaceArtist(PolyCollection):
    """Layers of polygons, painted from back to front for the axes' present view.

    Attributes:
        layers: Those to paint. Only the first is filled.
    """

    def __init__(self, layer: Layer, values: np.ndarray | None = None) -> None:
        super().__init__([], array=values, edgecolors="black", rasterized=values is not None)
        self.layers = [layer]

    def update_scalarmappable(self) -> None:
        """Leave the colours to `do_3d_projection`."""

    def do_3d_projection(self) -> float:
        """Project and sort the polygons, as 3D axes ask before they draw. Returns their depth."""
        axes: Any = self.axes
        polygons, rows = [], []
        # The eye is the point that the projection sends to no place in the picture.
        eye = np.linalg.solve(axes.M, [0, 0, -1, 0])
        for layer in self.layers:
            centres, normals = layer.frames[:, 0], layer.frames[:, 1]
            seen = np.sum(normals * (eye[:3] - eye[3] * centres), axis=1) > 0
            corners, count = layer.polygons[seen], layer.polygons.shape[1]
            flat = np.column_stack(proj3d.proj_transform(*corners.reshape(-1, 3).T, axes.M)[:2])
            polygons += list(flat.reshape(-1, corners.shape[2], 2))
            faces = self._colours(layer, normals)[seen].reshape(-1, 4)
            depths = np.repeat(proj3d.proj_transform(*centres[seen].T, axes.M)[2], count)
            rows.append(np.column_stack([faces, np.full(len(faces), layer.width), depths]))
        table = np.concatenate(rows)
        order = np.argsort(-table[:, 5], kind="stable")
        self.set_verts([polygons[k] for k in order])
        self.set(facecolor=table[order, :4])
        self.set_linewidth(table[order, 4])
        self.set_antialiased(table[order, 4] > 0)  # or what is behind would show between pieces
        return float(table[:, 5].min(initial=np.inf))

    def _colours(self, layer: Layer, normals: np.ndarray) -> np.ndarray:
        colours = np.ones((*layer.polygons.shape[:2], 4))
        if layer is not self.layers[0]:
            return 0 * colours
        if (values := self.get_array()) is not None:
            colours[:] = self.to_rgba(values).reshape(colours.shape)
        light = normals @ _LIGHT / np.linalg.norm(normals, axis=1)
        colours[..., :3] *= (0.85 + 0.15 * light)[:, None, None]
        return colours
