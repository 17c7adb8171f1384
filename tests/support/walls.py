"""Meshes that are hard for a patch fit: thin layers on curved walls, holes, and periodic ones."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.mesh.reference import quadrature
from dolfinx_recovery.recovery.raw.field_values import sample
from support import meshes
from support.recovery import curved


def norm(mesh, expression, degree=7):
    """The L2 norm, for which nothing is compiled."""
    rule = quadrature(mesh.basix_cell(), degree)
    volumes = np.abs(sample(mesh, ufl.JacobianDeterminant(mesh), rule.points)[:, :, 0])
    squares = np.sum(np.abs(sample(mesh, expression, rule.points)) ** 2, axis=2)
    return np.sqrt(mesh.comm.allreduce(np.sum(squares * volumes * rule.weights)))


def interpolant(mesh, expression, degree):
    """The Lagrange interpolant of a UFL expression."""
    space = fem.functionspace(mesh, ("Lagrange", degree, expression.ufl_shape or None))
    values = sample(mesh, expression, space.ufl_element().basix_element.points)
    function, dofs = fem.Function(space, dtype=values.dtype), space.dofmap
    function.x.array.reshape(-1, dofs.bs)[dofs.list[: len(values)]] = values
    function.x.scatter_forward()
    return function


def mixed_diagonals(*counts):
    """Squares that are cut along either diagonal, at random."""
    points, cells = meshes.boxes(*counts)
    rising = np.random.default_rng(0).random((len(cells), 1, 1)) < 0.5
    halves = np.where(rising, cells[:, [[0, 1, 3], [0, 2, 3]]], cells[:, [[0, 1, 2], [1, 2, 3]]])
    return points, halves.reshape(-1, 3)


def mapped(arrays, bend, geometry, **options):
    """The image of a mesh under a map of rows, with straight cells or with those of degree 2."""
    if geometry == 2:
        return curved(*arrays, bend, **options)
    return meshes.build(bend(arrays[0]), arrays[1], **options)


def layer(shape, counts, aspect, geometry=2, sphere=False, **options):
    """Layers round the unit circle, cylinder or sphere, and a boundary layer that fills them.

    The cells are pi / 32 long and wide. The second count is that of the layers.
    """
    length = np.pi / 32
    sizes = length * np.array(counts) / [1, aspect, 1][: len(counts)]

    def bend(points):
        angle, height, *side = (points * sizes).T
        x = np.column_stack([np.cos(angle), np.sin(angle)])
        if sphere:
            x = np.column_stack([x * np.cos(side).T, np.sin(*side)])
        return np.column_stack([(1 + height)[:, None] * x, *([] if sphere else side)])

    mesh = mapped(shape(*counts), bend, geometry, **options)
    x = ufl.SpatialCoordinate(mesh)
    radius = ufl.sqrt(sum(x[i] ** 2 for i in range(2 + sphere)))
    return mesh, 1 - ufl.exp((1 - radius) / fem.Constant(mesh, 8 * length / aspect))


def holed(shape, size, geometry=2, **options):
    """The square (0, 4)^2 without the unit disc, in cells of about `size` times the radius."""
    count = 2 * round(np.pi / 4 / size)

    def bend(points):
        rays = np.column_stack([np.cos(points[:, 1] * np.pi / 2), np.sin(points[:, 1] * np.pi / 2)])
        return ((4 / rays.max(axis=1)) ** points[:, 0])[:, None] * rays

    return mapped(shape(count, count), bend, geometry, **options)


def periodic(points, cells, axes=(0,), bend=None, comm=MPI.COMM_WORLD):
    """The unit box, or its image, whose two sides along some axes share their vertices."""
    folded = points.copy()
    folded[:, axes] %= 1
    vertices, numbers = np.unique(folded.round(12), axis=0, return_inverse=True)
    corners = numbers.ravel()[cells]
    torus = meshes.build(vertices, corners, comm)

    # Each cell's own points, in the order in which the mesh holds the cells and their vertices.
    order, geometry = torus.topology.original_cell_index, torus.geometry
    held = np.asarray(geometry.input_global_indices)[compat.geometry_dofmap(torus)]
    local = (held[:, :, None] == corners[order][:, None, :]).argmax(axis=2)
    x = (bend(points) if bend else points)[np.take_along_axis(cells[order], local, axis=1)]
    broken = fem.functionspace(torus, ("DG", 1)).dofmap
    nodes = np.empty((x[..., 0].size, x.shape[2]))
    nodes[broken.list] = x
    element = basix.ufl.element("Lagrange", torus.basix_cell(), 1, shape=(x.shape[2],))
    numbers = broken.index_map.local_to_global(np.arange(len(nodes), dtype=np.int32))
    return compat.with_geometry(torus, element, broken.index_map, broken.list, nodes, numbers)
