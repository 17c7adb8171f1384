"""Exact solutions whose data has narrow peaks, jumps that cut cells, or a singular point.

Each is written once, for UFL and for NumPy. Their errors are integrated on pieces that are cut
where the features are known to be, with no enclosure.
"""

from types import SimpleNamespace
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.compat import geometry_dofmap
from dolfinx_recovery._base.enclosure.shapes import Pieces, shape_of
from dolfinx_recovery._base.mesh import reference
from support import meshes
from support.problems import ROBIN, Manufactured

KINDS = ("heater", "peak", "singular", "layer")
UFL = SimpleNamespace(
    below=lambda x, y, a, b: ufl.conditional(x < y, a, b),
    clip=lambda x, a, b: ufl.min_value(ufl.max_value(x, a), b),
    exp=ufl.exp,
    ln=ufl.ln,
    sin=ufl.sin,
)
# These take the complex step that differentiates them.
NUMPY = SimpleNamespace(
    below=lambda x, y, a, b: np.where(x.real < y, a, b),
    clip=lambda x, a, b: np.where(x.real < a, a, np.where(x.real < b, x, b)),
    exp=np.exp,
    ln=np.log,
    sin=np.sin,
)


class Numbers(NamedTuple):
    """What sets a problem.

    Attributes:
        centre: Of the heater, the peak or the singularity, and a point in the middle of the layer.
        normal: Of the layer, and of the plane through the centre beyond which there is reaction.
        width: The radius, or half the layer's thickness.
        strength: The layer's coefficient, or the power of the distance in the singular solution.
        wave: The size of a smooth part of the solution, which a layer does not have.
    """

    centre: np.ndarray
    normal: np.ndarray
    width: float
    strength: float = 1.0
    wave: float = 0.0
    reaction: float = 0.0


def height(x, n):
    return sum((x[i] - n.centre[i]) * n.normal[i] for i in range(len(x)))


def coefficients(kind, x, n, lib):
    s = height(x, n)
    a = lib.below(s * s, n.width**2, n.strength, 1.0) if kind == "layer" else 1.0
    return a, lib.below(s, 0.0, 0.0, n.reaction)


def solution(kind, x, n, lib):
    if kind == "layer":
        return height(x, n) + (1 / n.strength - 1) * lib.clip(height(x, n), -n.width, n.width)
    r2 = sum((x[i] - n.centre[i]) ** 2 for i in range(len(x)))
    t = r2 / n.width**2
    if kind == "heater":  # the load is constant inside, and zero outside
        u = lib.below(t, 1.0, 1 - t, -lib.ln(t) if len(x) == 2 else 2 * t**-0.5 - 2)
    else:
        u = lib.exp(-t) if kind == "peak" else r2 ** (n.strength / 2)
    return u + n.wave * lib.sin(2 * x[0] + x[1])


class Rough(Manufactured):
    """On a mesh of affine cells. With `homogeneous`, the solution is 0 where x[0] is 0 or 1."""

    def __init__(self, mesh, degree, kind, numbers, *, kinds, homogeneous=False):
        self.kind, self.numbers, self.homogeneous = kind, numbers, homogeneous
        n = Numbers(*(fem.Constant(mesh, np.asarray(each, dtype=float)) for each in numbers))
        x = ufl.SpatialCoordinate(mesh)
        a, c = coefficients(kind, x, n, UFL)
        self.beyond = ufl.conditional(height(x, n) < 0, 0.0, 1.0)
        super().__init__(
            mesh, degree, lambda x: self._exact(x, n, UFL), a=a, c=c, kinds=kinds, rule=degree + 2
        )

    def error(self):
        def inside(x, uh, slopes):
            a, c = coefficients(self.kind, x, self.numbers, NUMPY)
            u = np.array([self._at(x + 1e-40j * e[:, None, None]) for e in np.eye(len(x))])
            return a * np.sum((u.imag * 1e40 - slopes) ** 2, axis=0) + c * (u[0].real - uh) ** 2

        robin = self._integrate(lambda x, uh, _: (self._at(x) - uh) ** 2, self.tags.find(ROBIN))
        return np.sqrt(self._integrate(inside) + float(self.alpha.value.real) * robin)

    def integral_beyond(self):
        """That of the exact solution times `beyond`."""
        return self._integrate(lambda x, *_: self._at(x) * (height(x, self.numbers) > 0))

    def _at(self, x):
        return self._exact(x, self.numbers, NUMPY)

    def _exact(self, x, n, lib):
        return solution(self.kind, x, n, lib) * (x[0] * (1 - x[0]) if self.homogeneous else 1)

    def _integrate(self, density, facets=None):
        mesh, n, dim = self.mesh, self.numbers, self.mesh.topology.dim
        cells, corners = _simplices(mesh, facets)
        x = mesh.geometry.x[geometry_dofmap(mesh)][:, :, :dim]
        axes = 1 + np.arange(dim) if x.shape[1] == dim + 1 else 2 ** np.arange(dim)
        origins, jacobians = x[:, 0], x[:, axes] - x[:, :1]
        corners = origins[cells, None] + corners @ jacobians[cells]
        edges = corners[:, 1:] - corners[:, :1]
        volumes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        cell = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
        shape = shape_of(cell[edges.shape[1] - 1])
        pieces = Pieces(cells, corners, volumes * shape.volume)
        levels = (-n.width, 0.0, n.width) if self.kind == "layer" else (0.0,)
        pieces = shape.clip(pieces, (corners - n.centre) @ n.normal, levels)
        if self.kind != "layer":
            pieces = self._graded(shape, pieces)
        rule = reference.quadrature(shape.cell, 2 * self.degree + 6)
        points, weights = shape.place(pieces, rule)
        inverses = np.linalg.inv(jacobians)[pieces.rows]
        local = ((points - origins[pieces.rows, None]) @ inverses).reshape(-1, dim)
        element = self.space.ufl_element().basix_element
        table = element.tabulate(1, local).reshape(dim + 1, *weights.shape, element.dim)
        dofs = self.uh.x.array.real[self.space.dofmap.list[pieces.rows]]
        values = np.einsum("dpqi,pi->dpq", table, dofs)
        slopes = np.einsum("pij,jpq->ipq", inverses, values[1:])
        found = density(points.transpose(2, 0, 1), values[0], slopes)
        return mesh.comm.allreduce(np.sum(found * weights))

    def _graded(self, shape, pieces):
        """Small towards the centre, and along the heater's rim."""
        n, done = self.numbers, []
        finest = 1e-5 if self.kind == "singular" else n.width / 1.5
        rim = n.width / (16 if len(n.centre) == 2 else 2.5)
        while len(pieces.rows):
            edges = np.diff(pieces.corners[:, shape.edges[:, 0]], axis=2)[:, :, 0]
            lengths = np.linalg.norm(edges, axis=2)
            size, r = lengths.max(axis=1), np.linalg.norm(pieces.corners.mean(1) - n.centre, axis=1)
            large = size > np.maximum(0.9 * r, finest)
            if self.kind == "heater":
                large |= (np.abs(r - n.width) < 0.6 * size) & (size > rim)
            done.append(pieces.part(~large))
            pieces = shape.split(pieces.part(large), lengths[large].argmax(axis=1), 0.5)
        return Pieces.joined([*done, pieces])


def _simplices(mesh, facets):
    """Those that fill the owned cells or some facets: the cell of each, and its corners there."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    cells, corners = np.arange(mesh.topology.index_map(dim).size_local), basix.geometry(cell)
    corners = np.tile(corners, (len(cells), 1, 1))
    if facets is not None:
        sides = mesh.topology.connectivity(dim, dim - 1).array
        sides = sides.reshape(-1, len(basix.topology(cell)[dim - 1]))[cells]
        cells, sides = np.nonzero(np.isin(sides, facets))
        corners, dim = basix.geometry(cell)[basix.topology(cell)[dim - 1]][sides], dim - 1
    if corners.shape[1] > dim + 1:
        points, parts = meshes.simplices(*[1] * dim)
        parts = (points @ 2 ** np.arange(dim)).astype(int)[parts]
        return np.repeat(cells, len(parts)), corners[:, parts].reshape(
            -1, dim + 1, corners.shape[2]
        )
    return cells, corners
