"""Meshes, polynomials and measures for the tests of recovery."""

import json
import math
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.mesh import reference
from support import meshes


def square_86():
    """A Delaunay mesh of the unit square. Each cell starts opposite its longest edge."""
    data = json.loads((Path(__file__).parents[1] / "data" / "square_86.json").read_text())
    return np.array(data["points"]), np.array(data["cells"])


def bisected(points, cells, times):
    """Two rounds of newest-vertex bisection each time. A cell starts at its newest vertex."""
    for _ in range(times):
        points, red = meshes.red_refined(points, cells)
        red = red.reshape(-1, 4, 3)
        nodes = np.hstack([cells, red[:, 3]])
        cells = nodes[:, [[5, 3, 0], [5, 1, 3], [4, 3, 2], [4, 0, 3]]].reshape(-1, 3)
    return points, cells


def curved(points, cells, bend, **options):
    """A mesh of degree 2 whose nodes have been moved by a map of rows of coordinates."""
    cell = meshes.CELL_NAMES[points.shape[1], cells.shape[1]]
    linear, quadratic = (basix.ufl.element("Lagrange", cell, k).basix_element for k in (1, 2))
    x = (linear.tabulate(0, quadratic.points)[0, :, :, 0] @ points[cells]).reshape(
        -1, points.shape[1]
    )
    _, first, nodes = np.unique(x.round(9), axis=0, return_index=True, return_inverse=True)
    return meshes.build(
        bend(x[first]), nodes.reshape(len(cells), -1), cell=cell, degree=2, **options
    )


def wavy(x):
    return x + 0.05 * np.sin(3 * np.roll(x, 1, axis=1))


def rotation(dim, rng):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def hard_mesh(kind, dim=2):
    """A mesh of simplices, and the map that takes it back to about the unit box."""
    rng = np.random.default_rng(0)
    n = 6 if dim == 2 else 3
    points, cells = meshes.distorted(*meshes.simplices(*[n] * dim), 0.2 / n, rng)
    matrix, shift = np.eye(dim), 0
    if kind == "crossed":
        points, cells = meshes.crossed(4)
    elif kind == "graded":
        points = (1.7 ** (n * meshes.simplices(*[n] * dim)[0]) - 1) / (1.7**n - 1)
    elif kind == "stretched":
        matrix = np.diag([1] * (dim - 1) + [1e-3]) @ rotation(dim, rng)
    elif kind == "shifted":
        shift = 1e6
    mesh = meshes.build(*meshes.renumbered(points @ matrix + shift, cells, rng))
    return mesh, (np.linalg.inv(matrix), shift)


HARD_MESHES = ["distorted", "crossed", "graded", "stretched", "shifted"]


class Polynomial:
    """A random polynomial with every monomial of its total degree, in ``(x - shift) @ matrix``."""

    def __init__(self, dim, degree, shape=(), frame=None, seed=1):
        rng = np.random.default_rng(seed)
        self.matrix, self.shift = frame or (np.eye(dim), 0)
        self.degree, self.shape, self.dim = degree, shape, len(self.matrix)
        self.slopes, self.levels = rng.uniform(-1, 1, (dim, 40)), rng.uniform(-1, 1, 40)
        self.weights = rng.uniform(-0.1, 0.1, (*shape, 40))

    def __call__(self, x, order=0):
        """The derivatives of some order, with the points last, as `Function.interpolate` wants."""
        sums = (x[: self.dim].T - self.shift) @ self.matrix @ self.slopes + self.levels
        factors = self.weights * math.perm(self.degree, order)
        for _ in range(order):
            factors = factors[..., None, :] * (self.matrix @ self.slopes)
        return (factors @ (sums ** max(self.degree - order, 0)).T).reshape(-1, len(sums))

    def on(self, mesh, element):
        function = fem.Function(fem.functionspace(mesh, element))
        function.interpolate(self if self.shape else lambda x: self(x)[0])
        return function


def misfit(function, polynomial, order=0):
    """The largest error at the nodes, ghosts included, relative to the largest value."""
    comm, x = function.function_space.mesh.comm, function.function_space.tabulate_dof_coordinates()
    exact = polynomial(x.T, order).T.ravel() if len(x) else np.empty(0)
    error, size = (np.abs(values).max(initial=0) for values in (function.x.array - exact, exact))
    return comm.allreduce(error, MPI.MAX) / comm.allreduce(size, MPI.MAX)


def cell_rows(function):
    """A Lagrange or DG function's values at each cell's nodes, in the order of the input cells."""
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
    return meshes.by_input_cell(space.mesh, values)


def rough(mesh, element):
    """A function that no fit reproduces, and that does not depend on the partition."""
    function = fem.Function(fem.functionspace(mesh, element))
    phases = np.arange(math.prod(function.ufl_shape)).reshape(function.ufl_shape or (1,))
    phases = (phases + phases.T).reshape(-1, 1)
    function.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1] ** 2 + 5 * x[2] + phases))
    return function


def tag_cells(mesh, tags):
    """Tags of all cells, given a function from their midpoints to the tags."""
    dim, index_map = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim)
    mesh.topology.create_connectivity(dim, dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = tags(dolfinx.mesh.compute_midpoints(mesh, dim, cells).T)
    return dolfinx.mesh.meshtags(mesh, dim, cells, values.astype(np.int32))


def bank_li(mesh):
    """The exact solution of Bank and Li's first problem."""
    x = ufl.SpatialCoordinate(mesh)
    return ufl.exp(x[0] + x[1]) * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


def distance(one, other, degree=12):
    return np.sqrt(meshes.integrate(ufl.inner(one - other, one - other), degree))


def canonical_interpolant(polynomial, mesh, family, degree):
    """The interpolant with exact moments. Basix's rules are exact on the element's space only."""
    element = basix.ufl.element(family, mesh.basix_cell(), degree).basix_element
    cell, x, moments = element.cell_type, element.x, element.M
    inner = degree - 1 if family != "RT" else degree - 2
    for dim in (mesh.topology.dim - 1, mesh.topology.dim):
        order = inner if dim == mesh.topology.dim else degree - (family == "RT")
        kind = basix.cell.subentity_types(cell)[dim][0]
        for entity, corners in enumerate(basix.geometry(cell)[basix.topology(cell)[dim]]):
            if len(x[dim][entity]) == 0:
                continue
            # Each functional is applied to the projection onto the polynomials that it tests with.
            rule, edges = reference.quadrature(kind, 2 * degree + 2), corners[1:] - corners[0]
            old = (x[dim][entity] - corners[0]) @ np.linalg.pinv(edges)
            project = reference.orthonormal(kind, order, old).T @ reference.projector(
                kind, order, rule
            )
            x[dim][entity] = corners[0] + rule.points @ edges
            moments[dim][entity] = np.ascontiguousarray(
                np.einsum("ivpd,pq->ivqd", moments[dim][entity], project)
            )
    exact = basix.ufl.custom_element(
        cell,
        element.value_shape,
        element.wcoeffs,
        x,
        moments,
        0,
        element.map_type,
        element.sobolev_space,
        False,
        element.embedded_subdegree,
        element.embedded_superdegree,
    )
    return with_dofs_of(polynomial.on(mesh, exact), mesh, (family, degree))


def with_dofs_of(function, mesh, element):
    """A function with the same dofs, on a mesh with the same cells."""
    result = fem.Function(fem.functionspace(mesh, element))
    result.x.array[:] = function.x.array
    return result
