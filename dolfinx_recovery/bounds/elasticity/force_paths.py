"""Carry the cells' net forces and torques to the supports, by a displacement of degree 1."""

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.halo import cell_entities
from dolfinx_recovery._base.solvers.assembled import assembled_solver
from dolfinx_recovery.bounds.elasticity.bodies import Bodies, rigid_motions
from dolfinx_recovery.equilibration.stress.compliance import unpacking
from dolfinx_recovery.equilibration.stress.elastic_law import Material, Weighted
from dolfinx_recovery.equilibration.stress.split_element import mandel, split_cell

_SOFTENING = 0.02  # keeps the bulk modulus within what multigrid copes with, and from locking


class Carrier:
    """The problem on the hat functions, with constant coefficients on each cell and facet.

    Displacements and forces are at each vertex of each owned cell, ``(cells, vertices, dim)``.
    Making one, and `solve`, is collective.
    """

    def __init__(self, form: WeakForm, material: Material, held: Weighted, bodies: Bodies) -> None:
        self._form, self._material, cells = form, material, material.cells
        dim, index_map = form.geometry.dim, form.mesh.topology.index_map(0)
        self._vertices = cell_entities(form.mesh, 0)[: form.halo.owned]
        self._star = form.halo.ghosts(index_map)
        fixed = np.zeros((self._star.roots + self._star.leaves, dim), dtype=np.int32)
        held_axes = np.einsum("fii->fi", held.matrices).astype(np.int32)
        np.maximum.at(fixed, self._vertices[held.cells[:, None], held.corners], held_axes[:, None])
        self._star.share(fixed, MPI.MAX)
        self._fixed = fixed > 0
        numbers = index_map.local_to_global(np.arange(len(fixed), dtype=np.int32))
        self._numbers = dim * numbers[:, None] + np.arange(dim)

        slopes = np.vstack([-np.ones(dim), np.eye(dim)]) @ np.linalg.inv(cells.jacobians)
        strains = np.einsum("sij,cvj->csvi", mandel(dim), slopes, optimize=True)
        self._strains = strains.reshape(*strains.shape[:2], (dim + 1) * dim)
        compliances = np.tensordot(cells.compliances, unpacking(len(mandel(dim))), 1)
        compliances += _SOFTENING * np.multiply.outer(cells.softness(), np.eye(len(mandel(dim))))
        self._volumes = np.abs(cells.determinants) / math.factorial(dim)
        self._stresses = np.linalg.solve(compliances, self._strains)
        self._bodies = bodies

    def forces(self, wrenches: np.ndarray) -> np.ndarray:
        """Forces at each cell's vertices that have its wrench."""
        split = split_cell(self._form.geometry.cell_type)
        motions = split.rigid_motions(split.corners)
        least = np.linalg.pinv(motions.reshape(-1, motions.shape[2])).reshape(
            -1, *motions.shape[:2]
        )
        axes = self._material.cells.jacobians @ split.frame
        return np.tensordot(wrenches, least, 1) @ axes.transpose(0, 2, 1)

    def solve(self, forces: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
        """The displacement under some forces, which must do no work on the free motions."""
        form, star, vertices = self._form, self._star, self._vertices
        load, points = np.zeros((2, *self._fixed.shape))
        np.add.at(load, vertices, forces)
        star.reverse(load)
        load[self._fixed] = 0
        points[vertices] = form.geometry.points[form.geometry.nodes[:, : vertices.shape[1]]]
        modes = rigid_motions(points[: star.roots])
        with assembled_solver(
            form.comm, modes[..., 0].size, self._entries(), options, modes
        ) as solve:
            found = solve(load[: star.roots].ravel()).reshape(star.roots, load.shape[1])
        return star.extend(found)[vertices]

    def stress(self, displacement: np.ndarray, modes: int) -> np.ndarray:
        """A displacement's stress, as a density with this many modes."""
        dim, stresses = self._form.geometry.dim, self._stresses
        found = np.zeros((*stresses.shape[:2], modes))
        values = stresses @ displacement.reshape(len(stresses), stresses.shape[2], 1)
        found[..., :1] = values * self._volumes[:, None, None] * math.sqrt(math.factorial(dim))
        return found

    def energy(self, displacement: np.ndarray) -> float:
        """This rank's part of twice a displacement's strain energy."""
        values = displacement.reshape(len(displacement), self._strains.shape[2], 1)
        products = (self._strains @ values) * (self._stresses @ values)
        return abs(float(self._volumes @ products.sum(axis=(1, 2))))

    def _entries(self) -> list[tuple[np.ndarray, np.ndarray, Any]]:
        dim, numbers = self._form.geometry.dim, np.where(self._fixed, -1, self._numbers)
        matrices = self._strains.transpose(0, 2, 1) @ self._stresses * self._volumes[:, None, None]
        # A spring on one cell, which resists the free motions alone, carries nothing.
        bodies = self._bodies
        anchors = np.flatnonzero(bodies.pieces.anchors)
        free = bodies.motions(anchors) @ bodies.free[bodies.pieces.labels[anchors], None]
        free = free.reshape(len(anchors), (dim + 1) * dim, free.shape[3])
        scales = np.einsum("cii->c", matrices[anchors])[:, None, None]
        matrices[anchors] += scales * free @ np.linalg.pinv(free)

        blocks = [(self._vertices, matrices)]
        for part in self._material.springs:
            corners = self._vertices[part.cells[:, None], part.corners]
            blocks.append((corners, np.einsum("cab,cij->caibj", part.masses(), part.matrices)))
        # A fixed row needs a diagonal of its neighbours' size, or multigrid's smoother suffers.
        diagonal = np.einsum("cii->ci", matrices).reshape(*self._vertices.shape, dim)
        fixed = self._fixed[self._vertices]
        own = self._numbers[self._vertices][fixed]
        entries = [(own, own, diagonal[fixed])]
        for corners, values in blocks:
            dofs = numbers[corners].reshape(len(corners), corners.shape[1] * dim)
            entries.append(
                (dofs[..., None], dofs[:, None], values.reshape(*dofs.shape, dofs.shape[1]))
            )
        return entries
