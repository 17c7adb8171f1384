"""Meshes as plain (points, cells) arrays, and their distribution over ranks."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode

from dolfinx_recovery._base.scalars import RealCopies

CELL_NAMES = {
    (1, 2): "interval",
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
}


def boxes(*counts):
    """Intervals, squares or cubes that fill the unit box."""
    axes = [np.linspace(0, 1, n + 1) for n in counts]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    numbers = np.arange(len(points)).reshape([n + 1 for n in counts])
    corners = [
        numbers[tuple(slice(i, i + n) for i, n in zip(offset[::-1], counts, strict=True))].ravel()
        for offset in itertools.product((0, 1), repeat=len(counts))
    ]
    return points, np.stack(corners, axis=1)


def simplices(*counts):
    """Boxes cut along the diagonal from their lowest corner to their highest."""
    points, cells = boxes(*counts)
    paths = itertools.permutations(2 ** np.arange(len(counts)))
    corners = [np.cumsum([0, *path]) for path in paths]
    return points, cells[:, corners].reshape(-1, len(counts) + 1)


def grid(cell, n):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    return (simplices if cell in ("triangle", "tetrahedron") else boxes)(*[n] * dim)


def crossed(n):
    points, cells = boxes(n, n)
    centres = len(points) + np.arange(len(cells))
    cells = np.column_stack([cells, centres])
    points = np.vstack([points, points[cells[:, :4]].mean(axis=1)])
    return points, cells[:, [[4, 0, 1], [4, 1, 3], [4, 3, 2], [4, 2, 0]]].reshape(-1, 3)


def keep(points, cells, where):
    """The cells whose centres, as rows of coordinates, satisfy a condition."""
    cells = cells[where(points[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    return points[used], numbers.reshape(cells.shape)


def l_shape(n, shape=simplices):
    """(-1, 1)^2 without its lower right quarter, in squares of side 1 / n."""
    points, cells = shape(2 * n, 2 * n)
    return keep(2 * points - 1, cells, lambda x: (x[0] < 0) | (x[1] > 0))


def red_refined(points, cells, times=1):
    """Each triangle cut into four like itself."""
    for _ in range(times):
        ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
        edges, numbers = np.unique(ends, axis=0, return_inverse=True)
        nodes = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        points = np.vstack([points, points[edges].mean(axis=1)])
        cells = nodes[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]].reshape(-1, 3)
    return points, cells


def distorted(points, cells, amount, rng):
    """Coordinates moved at random by up to `amount`, unless they are 0 or 1."""
    inside = (points > 1e-12) & (points < 1 - 1e-12)
    return points + inside * rng.uniform(-amount, amount, points.shape), cells


def renumbered(points, cells, rng):
    """The same mesh in another order, with cells of either orientation."""
    order = rng.permutation(len(points))
    cells = np.argsort(order)[cells][rng.permutation(len(cells))]
    dim = points.shape[1]
    if cells.shape[1] == dim + 1:
        return points[order], rng.permuted(cells, axis=1)
    bits = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    symmetries = [bits @ 2 ** np.array(axes) for axes in itertools.permutations(range(dim))]
    corners = rng.choice(symmetries, len(cells)) ^ rng.integers(2**dim, size=(len(cells), 1))
    return points[order], np.take_along_axis(cells, corners, axis=1)


def build(
    points, cells, comm=MPI.COMM_WORLD, ghost_mode=GhostMode.none, *, cell=None, degree=1, idle=0
):
    """A DOLFINx mesh. The first `idle` ranks own no cell, as long as one rank is left."""
    cell = cell or CELL_NAMES[points.shape[1], cells.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],)))
    # Cells are dealt out by angle, so that all ranks meet at one vertex.
    centres = points[cells].mean(axis=1) - points.mean(axis=0)
    angles = np.arctan2(centres[:, -1], centres[:, 0] + 0.1 * centres[:, -1])
    idle = min(idle, comm.size - 1)
    owners = idle + np.argsort(np.argsort(angles)) * (comm.size - idle) // len(cells)
    if comm.rank > 0:
        points, cells, owners = points[:0], cells[:0], owners[:0]

    def destinations(_comm, _parts, dual_graph, ghosted):
        ranks = [[owner] for owner in owners]
        for c in range(len(owners) if ghosted else 0):
            ranks[c] += sorted(set(owners[dual_graph.links(c)]) - {owners[c]})
        data = np.array([rank for row in ranks for rank in row], dtype=np.int32)
        offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(data, offsets)

    links = () if dolfinx.__version__.startswith(("0.9.", "0.10.")) else (2,)
    partitioner = None
    if comm.size > 1:
        partitioner = dolfinx.cpp.mesh.create_cell_partitioner(destinations, ghost_mode, *links)
    return dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain, partitioner=partitioner)


def disc(refinements, **distribution):
    """The unit disc in triangles of degree 2."""
    angles = np.arange(6) * np.pi / 3
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells = np.column_stack([np.zeros(6, int), 1 + np.arange(6), 1 + np.arange(1, 7) % 6])
    points, cells = red_refined(points, cells, refinements)
    points, children = red_refined(points, cells)
    cells = np.hstack([cells, children[3::4]])
    normals = np.array([np.cos(angles + np.pi / 6), np.sin(angles + np.pi / 6)])
    level = (points @ normals).max(axis=1) / np.cos(np.pi / 6)  # 1 on the hexagon
    radius = np.maximum(np.linalg.norm(points, axis=1), 1e-300)
    points *= (1 + level * (level / radius - 1))[:, None]
    return build(points, cells, cell="triangle", degree=2, **distribution)


def by_input_cell(mesh, rows):
    """Rows of owned cells from all ranks, in the order of the cells given to `build`."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    numbers = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index[:owned]))
    return np.concatenate(mesh.comm.allgather(rows[:owned]))[np.argsort(numbers)]


def cell_values(function):
    """The values of a DG0 Function, in the order of the cells given to `build`."""
    space = function.function_space
    return by_input_cell(space.mesh, real(function).x.array[space.dofmap.list[:, 0]])


def real(value):
    """A Function, an array, an expression or a form in real types. It must be real in value."""
    return RealCopies().of(value, "what the test reads")


def real_form(form):
    """Compiled in real numbers, also on a complex build."""
    return dolfinx.fem.form(real(form), dtype=np.float64)


def integrate(integrand, degree=None, measure=ufl.dx):
    """The integral over all ranks."""
    form = real_form(integrand * measure(degree=degree))
    return form.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))
