"""Pictures of 2D fields, meshes and convergence, drawn with matplotlib.

Every function is collective. It gathers what it draws on rank 0, and there returns the axes. The
other ranks ignore ``ax``, return ``None`` and need no matplotlib.
"""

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
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery.adaptivity import Adaptation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "field", "mesh"]

_DIVISIONS = 8  # of a cell's side, at most
_PIECES = 100_000  # more than this many are too small to be seen


def field(function: fem.Function | ufl.core.expr.Expr, ax: "Axes | None" = None) -> "Axes | None":
    """Draw a field on a 2D mesh in colour, with its jumps and its variation within cells.

    Args:
        function: A Function of any space, or a UFL expression of Functions such as
            ``moment[0, 0]``. Of a vector or a tensor, the magnitude is drawn.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes on rank 0. Their last collection holds the colours.
    """
    domain = _mesh_of(function)
    geometry = _plane_geometry(domain)
    lattice = _lattice(geometry.cell_type)
    sampler = Sampler(domain, function, lattice / _DIVISIONS)
    stride, cells = 1, total(domain.comm, len(geometry.nodes))
    while stride < _DIVISIONS and cells * (_DIVISIONS // stride) ** 2 > _PIECES:
        stride *= 2
    kept = ~(lattice % stride).any(axis=1)

    samples = np.empty((len(geometry.nodes), np.count_nonzero(kept)))
    for chunk, found in sampler.chunks(np.arange(len(samples), dtype=np.int32)):
        found = found[:, kept]
        samples[chunk] = found[..., 0] if found.shape[2] == 1 else np.linalg.norm(found, axis=2)
    if anywhere(domain.comm, ~np.isfinite(samples)):
        raise ValueError("the field has NaN or infinite values: interpolate it into DG0 first.")
    values = _gather(domain.comm, samples)
    x = _gather(domain.comm, _mapped(geometry, lattice[kept] / _DIVISIONS))

    with together(domain.comm):
        if domain.comm.rank > 0:
            return None
        ax = _axes(ax)
        from matplotlib.tri import Triangulation

        first = values.shape[1] * np.arange(len(values))[:, None, None]
        triangles = (first + _triangles(lattice[kept] // stride)).reshape(-1, 3)
        pieces = Triangulation(x[..., 0].ravel(), x[..., 1].ravel(), triangles)
        colours = ax.tripcolor(pieces, values.ravel(), shading="gouraud", rasterized=True)
        ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        ax.set_title(getattr(function, "name", ""))
        return _fit(ax)


def mesh(mesh: Mesh, ax: "Axes | None" = None) -> "Axes | None":
    """Draw the edges of a 2D mesh.

    Args:
        mesh: A mesh of triangles or quadrilaterals, which may be curved.
        ax: Where to draw, over a field for example. By default, in a new figure.

    Returns:
        The axes on rank 0.
    """
    geometry = _plane_geometry(mesh)
    corners = basix.geometry(geometry.cell_type)[[0, 1, 2] if geometry.simplex else [0, 1, 3, 2]]
    along = np.linspace(0, 1, _DIVISIONS if geometry.curved else 1, endpoint=False)[:, None]
    outline = corners[:, None] + along * (np.roll(corners, -1, axis=0) - corners)[:, None]
    x = _gather(mesh.comm, _mapped(geometry, outline.reshape(-1, 2)))

    with together(mesh.comm):
        if mesh.comm.rank > 0:
            return None
        ax = _axes(ax)
        from matplotlib.collections import PolyCollection

        width = np.clip(12 / np.sqrt(len(x)), 0.1, 0.8)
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


def _plane_geometry(mesh: Mesh) -> Geometry:
    with together(communicator(mesh)):
        check_mesh(mesh)
        if mesh.topology.dim != 2:
            raise NotImplementedError(
                f"only 2D meshes are drawn, and this one is {mesh.topology.dim}D. Write it with "
                "dolfinx.io.VTXWriter for ParaView, or pass dolfinx.plot.vtk_mesh to PyVista."
            )
    return Geometry(mesh)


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


def _mapped(geometry: Geometry, points: np.ndarray) -> np.ndarray:
    """The images of reference points in each owned cell."""
    weights = geometry.element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    return weights @ geometry.points[geometry.nodes]


def _gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _axes(ax: Any) -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("drawing needs matplotlib: pip install matplotlib.") from error
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {describe(ax)}.")
    return ax


def _fit(ax: "Axes") -> "Axes":
    ax.set_aspect("equal")
    ax.margins(0)
    return ax
