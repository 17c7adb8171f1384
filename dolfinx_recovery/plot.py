"""Pictures of fields, meshes and convergence, drawn with matplotlib.

Every function is collective. It gathers what it draws on rank 0, and there returns the axes. The
other ranks ignore ``ax``, return ``None`` and need no matplotlib.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_coefficients

from dolfinx_recovery._base.checks import (
    check_function,
    check_mesh,
    communicator,
    describe,
    lives_on,
)
from dolfinx_recovery._base.collective import anywhere, together, total
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import chunks_of
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery.adaptivity import Adaptation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "field", "mesh"]

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
_DIVISIONS = 8  # of a cell's side, at most
_PIECES = 100_000  # more than this many are too small to be seen

Cut = Callable[[np.ndarray], np.ndarray]


@in_real_numbers
def field(
    function: fem.Function | ufl.core.expr.Expr, ax: "Axes | None" = None, *, cut: Cut | None = None
) -> "Axes | None":
    """Draw a field in colour, with its jumps and its variation within cells, which may be curved.

    Args:
        function: A Function of any space, or a UFL expression of Functions such as
            ``moment[0, 0]``. Of a vector or a tensor, the magnitude is drawn. In 3D, it is drawn on
            the mesh's surface.
        ax: Where to draw. By default, in a new figure. A 3D mesh needs ``projection="3d"``.
        cut: A function from the cells' centres ``(3, n)`` to whether each cell is kept, such as
            ``lambda x: x[1] > 0``, which shows a body's inside.

    Returns:
        The axes on rank 0. Their last collection holds the colours.
    """
    faces = _Faces(_mesh_of(function), cut)
    comm, lattice = faces.comm, _lattice(faces.shape)
    points = faces.in_cell(lattice / _DIVISIONS)
    sampler = Sampler(faces.mesh, function, points.reshape(-1, points.shape[2]))
    stride, count = 1, total(comm, len(faces.cells))
    most = _PIECES / 4 if faces.solid else _PIECES  # in 3D, matplotlib draws them one by one
    while stride < _DIVISIONS and count * (_DIVISIONS // stride) ** 2 > most:
        stride *= 2
    kept = ~(lattice % stride).any(axis=1)

    samples = np.empty((len(faces.cells), np.count_nonzero(kept)))
    for rows in chunks_of(np.arange(len(samples)), points.size):
        found = sampler(faces.cells[rows]).reshape(len(rows), *points.shape[:2], -1)
        found = found[np.arange(len(rows)), faces.sides[rows]][:, kept]
        samples[rows] = found[..., 0] if found.shape[2] == 1 else np.linalg.norm(found, axis=2)
    if anywhere(comm, ~np.isfinite(samples)):
        raise ValueError("the field has NaN or infinite values: interpolate it into DG0 first.")
    values, x = _gather(comm, samples), _gather(comm, faces.mapped(lattice[kept] / _DIVISIONS))
    frames, triangles = _gather(comm, faces.frames()), _triangles(lattice[kept] // stride)

    with together(comm):
        if comm.rank > 0:
            return None
        ax = _axes(ax, faces.solid)
        colours: Any
        if faces.solid:
            colours = _paint(ax, x[:, triangles], frames, values[:, triangles].mean(axis=2).ravel())
            ax.figure.colorbar(colours, ax=ax, shrink=0.6, pad=0.1)
        else:
            from matplotlib.tri import Triangulation

            triangles = values.shape[1] * np.arange(len(values))[:, None, None] + triangles
            pieces = Triangulation(x[..., 0].ravel(), x[..., 1].ravel(), triangles.reshape(-1, 3))
            colours = ax.tripcolor(pieces, values.ravel(), shading="gouraud", rasterized=True)
            ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        ax.set_title(getattr(function, "name", ""))
        return _fit(ax)


def mesh(mesh: Mesh, ax: "Axes | None" = None, *, cut: Cut | None = None) -> "Axes | None":
    """Draw the edges of a 2D mesh, or those on the surface of a 3D one.

    Args:
        mesh: A mesh of simplices or boxes, which may be curved.
        ax: Where to draw, over a field for example. By default, in a new figure.
        cut: As for `field`.

    Returns:
        The axes on rank 0.
    """
    faces = _Faces(mesh, cut)
    corners = basix.geometry(faces.shape)[[0, 1, 2] if faces.geometry.simplex else [0, 1, 3, 2]]
    along = np.linspace(0, 1, _DIVISIONS if faces.geometry.curved else 1, endpoint=False)[:, None]
    outline = corners[:, None] + along * (np.roll(corners, -1, axis=0) - corners)[:, None]
    x = _gather(mesh.comm, faces.mapped(outline.reshape(-1, 2)))
    frames = _gather(mesh.comm, faces.frames())

    with together(mesh.comm):
        if mesh.comm.rank > 0:
            return None
        ax = _axes(ax, faces.solid)
        from matplotlib.collections import PolyCollection

        width = float(np.clip(12 / np.sqrt(len(x)), 0.1, 0.8))
        if faces.solid:
            _paint(ax, x[:, None], frames, None, width)
        else:
            ax.add_collection(PolyCollection(list(x), fc="none", ec="black", linewidths=width))
        return _fit(ax)


def convergence(adaptation: Adaptation, ax: "Axes | None" = None) -> "Axes | None":
    """Draw the estimate against the number of cells, with its slope over the later half of steps.

    Args:
        adaptation: What `adapt` returned.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes on rank 0.
    """
    comm = communicator(getattr(adaptation, "mesh", adaptation))
    with together(comm):
        if not isinstance(adaptation, Adaptation):
            raise TypeError(f"expected the result of adapt, got {describe(adaptation)}.")
        if comm.rank > 0:
            return None
        ax = _axes(ax)
        steps = [(step.cells, step.total) for step in adaptation.history if step.total > 0]
        cells, totals = np.reshape(steps, (-1, 2)).T
        label = "bound" if adaptation.estimate.guaranteed else "estimate"
        if len(cells) > 1:
            later = slice((len(cells) - 1) // 2, None)
            label += f", slope {np.polyfit(np.log(cells[later]), np.log(totals[later]), 1)[0]:.2f}"
        ax.loglog(cells, totals, "o-", markersize=3, label=label)
        ax.set(xlabel="cells", ylabel="error")
        if len(cells) > 1 and cells.max() > 10 * cells.min():  # or their labels would overlap
            ax.tick_params("x", which="minor", labelbottom=False)
        ax.legend()
        return ax


def _mesh_of(function: Any) -> Mesh:
    is_expression = isinstance(function, ufl.core.expr.Expr)
    functions = extract_coefficients(function) if is_expression else []
    with together(communicator(*functions, function)):
        if not functions or extract_arguments(function):
            raise TypeError(
                f"expected a Function or a UFL expression of Functions, got {describe(function)}. "
                "Interpolate a formula first; of an Estimate, draw its indicators."
            )
        for each in functions:
            check_function(each, "the field")
        if not lives_on(function, functions[0].function_space.mesh):
            raise ValueError("the field's Functions are on different meshes: draw each alone.")
    return functions[0].function_space.mesh


class _Faces:
    """What is drawn: the cells of a 2D mesh, or the outer facets of a 3D one. Collective to make.

    Attributes:
        shape: Their type.
        cells: The owned cell of each.
        sides: Which facet of its cell each is, or 0.
    """

    def __init__(self, mesh: Mesh, cut: Cut | None) -> None:
        with together(communicator(mesh)):
            check_mesh(mesh)
            if mesh.basix_cell().name not in _CELLS:
                raise NotImplementedError(
                    f"{mesh.basix_cell().name} cells are not drawn: write the fields for ParaView."
                )
        self.mesh, self.comm, self.geometry = mesh, mesh.comm, Geometry(mesh)
        self.solid, cell = self.geometry.dim == 3, self.geometry.cell_type
        self.shape = reference.facet_type(cell) if self.solid else cell
        kept = self._kept(cut)
        drawn = kept[:, None]
        if self.solid:
            halo = Halo(mesh)
            beyond = np.append(halo.cells.extend(kept.astype(np.int32)), 0)
            drawn = drawn & (beyond[halo.neighbours[: halo.owned]] == 0)
        self.cells, self.sides = (each.astype(np.int32) for each in np.nonzero(drawn))

    def in_cell(self, points: np.ndarray) -> np.ndarray:
        """Points of the reference face in the reference cell, ``(sides, points, dim)``."""
        return (
            reference.onto_facets(self.geometry.cell_type, points) if self.solid else points[None]
        )

    def mapped(self, points: np.ndarray) -> np.ndarray:
        """The images of points of the reference face in each face."""
        return self._images(self.in_cell(points), 0)[:, 0]

    def frames(self) -> np.ndarray:
        """In 3D, the centre of each face and an outward normal there."""
        if not self.solid:
            return np.empty(0)
        found = self._images(self.in_cell(basix.geometry(self.shape).mean(axis=0)[None]), 1)[
            :, :, 0
        ]
        outward = reference.facet_normals(self.geometry.cell_type)[self.sides, :, None]
        normals = np.linalg.solve(found[:, 1:], outward)[..., 0]
        return np.stack([found[:, 0], normals], axis=1)

    def _images(self, points: np.ndarray, order: int) -> np.ndarray:
        """The map and its derivatives, ``(faces, derivatives, points, dim)``."""
        element, x = self.geometry.element, self.geometry.points[self.geometry.nodes[self.cells]]
        tables = [element.tabulate(order, np.ascontiguousarray(side))[..., 0] for side in points]
        result = np.empty((len(x), *tables[0].shape[:2], x.shape[2]))
        for side, table in enumerate(tables):
            result[self.sides == side] = table @ x[self.sides == side, None]
        return result

    def _kept(self, cut: Cut | None) -> np.ndarray:
        nodes = self.geometry.nodes
        with together(self.comm):
            if not (cut is None or callable(cut)):
                raise TypeError(f"cut must be a function of points, got {describe(cut)}.")
            kept = np.ones(len(nodes), dtype=bool)
            if cut is not None and len(nodes):
                kept = np.asarray(cut(self.mesh.geometry.x[nodes].mean(axis=1).T))
            if kept.shape != (len(nodes),) or kept.dtype != bool:
                raise ValueError("cut must return True or False for each point, as x[0] > 0 does.")
        if not anywhere(self.comm, kept):
            raise ValueError("cut keeps no cell: it must be True where the mesh is to be drawn.")
        return kept


def _paint(
    ax: Any, polygons: np.ndarray, frames: np.ndarray, values: np.ndarray | None, width: float = 0
) -> Any:
    """Put polygons on 3D axes. Outlines join the surface that is there, if any is."""
    from dolfinx_recovery._base.surface_artist import Layer, SurfaceArtist

    layer, had_data = Layer(polygons, frames, width), ax.has_data()
    if values is None and ax.collections and isinstance(ax.collections[-1], SurfaceArtist):
        ax.collections[-1].layers.append(layer)
    else:
        ax.add_collection(SurfaceArtist(layer, values), autolim=False)
    ax.auto_scale_xyz(*polygons.reshape(-1, 3).T, had_data)
    ax.locator_params(nbins=4)
    return ax.collections[-1]


def _lattice(cell: basix.CellType) -> np.ndarray:
    """Whole-number coordinates of points that divide the reference cell."""
    points = np.indices((_DIVISIONS + 1, _DIVISIONS + 1)).reshape(2, -1).T
    return points[points.sum(axis=1) <= _DIVISIONS] if cell == basix.CellType.triangle else points


def _triangles(lattice: np.ndarray) -> np.ndarray:
    """The triangles between the points of a lattice."""
    numbers = np.full(lattice.max(axis=0) + 1, -1)
    numbers[tuple(lattice.T)] = np.arange(len(lattice))
    diagonal = [numbers[1:, :-1], numbers[:-1, 1:]]
    halves = [np.stack([tip, *diagonal], axis=-1) for tip in (numbers[:-1, :-1], numbers[1:, 1:])]
    triangles = np.reshape(halves, (-1, 3))
    return triangles[triangles.min(axis=1) >= 0]


def _gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _axes(ax: Any, solid: bool = False) -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("drawing needs matplotlib: pip install matplotlib.") from error
    if ax is None:
        return pyplot.subplots(
            layout="constrained", subplot_kw={"projection": "3d" if solid else None}
        )[1]
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {describe(ax)}.")
    if solid != (ax.name == "3d"):
        raise TypeError('ax must have projection="3d" for a 3D mesh, and for nothing else.')
    return ax


def _fit(ax: "Axes") -> "Axes":
    ax.margins(0)
    ax.set_aspect("equal")
    return ax
