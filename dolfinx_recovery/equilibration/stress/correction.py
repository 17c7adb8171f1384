"""Bring the stress nearest the raw one, by changes of traction that keep each cell balanced."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.mesh.patches import BATCH, pairs_where
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery._base.solvers.cg import Blocks, ConjugateGradients, Stop
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.stress.compliance import Compliances
from dolfinx_recovery.equilibration.stress.stress_tables import StressTables


@dataclass(frozen=True)
class Stress:
    """What determines a balanced stress. Tensors and loads are densities in the mesh's axes.

    Attributes:
        tractions: Those of each facet, as `StressTables` has them.
        raw: The stress that it is to be near, ``(cells, entries, modes)``.
        loads: The load that it balances, ``(cells, dim, modes)``.
    """

    tractions: np.ndarray
    raw: np.ndarray
    loads: np.ndarray


class Measured(NamedTuple):
    """A stress on each owned cell.

    Attributes:
        distances: The norm of its difference from the raw stress, in the mean compliance.
        wrenches: The work of what it leaves unbalanced, on each of `SplitCell.rigid_motions`.
        imbalances: The squared norm of that load.
        energies: The squared norm of the raw stress, in the mean compliance.
    """

    distances: np.ndarray
    wrenches: np.ndarray
    imbalances: np.ndarray
    energies: np.ndarray


class Freedom:
    """Which changes the natural facets allow. Making one is collective.

    Args:
        halo: The mesh's halo.
        geometry: Its geometry.
        facets: Its facets.
        natural: For each component, the cells and the local numbers of its natural facets.

    Attributes:
        held: For each facet, the bits that ``number_unknowns`` in correction.c takes.
        held_ridges: For each ridge, a bit for each part of its wrench that must stay zero.
        ridges: The ridges of each owned cell.
        star: Links the ridges to their owners.
    """

    def __init__(
        self,
        halo: Halo,
        geometry: Geometry,
        facets: Facets,
        natural: list[tuple[np.ndarray, ...]],
    ) -> None:
        dim, cell = geometry.dim, geometry.cell_type
        self.ridges = cell_entities(halo.mesh, dim - 2)[: halo.owned]
        self.star = halo.ghosts(halo.mesh.topology.index_map(dim - 2))
        bits = np.zeros(facets.numbers.shape, dtype=np.int8)
        for axis, pairs in enumerate(natural):
            bits[pairs] |= 1 << axis
        cells, sides = pairs_where(bits > 0)
        given = bits[cells, sides][:, None] >> np.arange(dim) & 1 > 0

        # Across a facet that is normal to an axis, that component and the others do not mix.
        corners = np.array(basix.topology(cell)[-2])[sides]
        x = geometry.points[geometry.nodes[cells[:, None], corners]]
        noise = 8 * np.finfo(float).eps * np.abs(x).max(axis=(1, 2), initial=0)
        normal = np.ptp(x, axis=1) <= noise[:, None]
        aligned = normal.any(axis=1, keepdims=True)
        bends = ~aligned | np.any(given & normal, axis=1, keepdims=True)
        shears = ~aligned | np.any(given & ~normal, axis=1, keepdims=True)
        torques = bends if dim == 2 else np.where(normal, shears, bends)
        wrenches = np.hstack([np.where(normal, bends, shears), torques])

        self.held = np.zeros(facets.count, dtype=np.int32)
        self.held[facets.numbers[cells, sides]] = np.hstack([given, shears]) @ 2 ** np.arange(
            dim + 1
        )
        sub_entities = basix.cell.sub_entity_connectivity(cell)[dim - 1]
        around = self.ridges[cells[:, None], np.array([f[dim - 2] for f in sub_entities])[sides]]
        marks = np.zeros((self.star.roots + self.star.leaves, wrenches.shape[1]), dtype=np.int32)
        rows, unknowns = pairs_where(wrenches)
        marks[around[rows], unknowns[:, None]] = 1
        self.star.share(marks, MPI.MAX)
        self.held_ridges = marks @ 2 ** np.arange(marks.shape[1], dtype=np.int32)


class Correction:
    """The system for one material. Making one, and each method, is collective.

    Attributes:
        steps: The number of CG steps that `correct` took.
    """

    def __init__(
        self, halo: Halo, tables: StressTables, facets: Facets, free: Freedom, cells: Compliances
    ) -> None:
        self._comm, self._tables, self._facets, self._free = halo.comm, tables, facets, free
        count, sizes, self.steps = halo.owned, tables.sizes, 0
        dim, bubbles = sizes["DIM"], sizes["INNER"]
        self._wrench = wrench = dim * (dim + 1) // 2
        self._kinds = own, _ = [
            Blocks(facets.star, facets.count, dim * sizes["MOMENTS"] - wrench),
            Blocks(free.star, len(free.held_ridges), wrench),
        ]
        # A wrench goes round its ridge as the mesh's orientation and the ridge's direction say.
        flipped = np.broadcast_to(cells.determinants[:, None] < 0, free.ridges.shape)
        if dim == 3:
            info = halo.mesh.topology.get_cell_permutation_info()[:count, None]
            flipped = flipped ^ (info & 2 ** np.arange(12, 18, dtype=np.uint32) > 0)
        arrays = {
            "count": count,
            "facets": facets.numbers,
            "codes": facets.codes,
            "ridges": free.ridges,
            "turns": 1 - 2 * flipped.astype(np.int8),
            "held_ridges": free.held_ridges,
            "index": np.empty((count, (dim + 1) * own.size), np.int32),
            "offset": own.count * own.size,
            "factors": np.empty((count + BATCH, bubbles * (bubbles + 1) // 2)),
        }
        self._kernels = Kernels(halo.comm, __file__, tables.arrays | vars(cells) | arrays, **sizes)
        self._kernels.number_unknowns(held=free.held)
        self._count = count

    def correct(self, stress: Stress, stop: Stop) -> None:
        """Change the tractions in place. This comes before `measure`, even for no steps."""
        facets, kernels = self._facets, self._kernels
        solver = ConjugateGradients(self._comm, self._kinds, self._sum_blocks, kernels.apply)
        distance = total(self._comm, kernels.sum_load(**vars(stress), y=solver.load))
        unknowns, self.steps = solver.solve(stop, distance), solver.steps
        del solver
        changes = np.zeros_like(stress.tractions)
        kernels.sum_changes(x=unknowns, changes=changes)
        sides = np.bincount(facets.numbers.ravel(), minlength=facets.count).astype(float)
        facets.star.share(changes)
        facets.star.share(sides)
        changes /= np.maximum(sides, 1)[:, None, None]
        natural = np.flatnonzero(self._free.held)  # where rounding must change nothing
        changes[natural] *= ~self._free.held[natural, None, None] >> np.arange(changes.shape[2]) & 1
        stress.tractions[:] += changes
        facets.star.forward(stress.tractions)

    def measure(self, stress: Stress, projection: fem.Function) -> Measured:
        """How a stress fares on each cell. Its projection goes into the Function."""
        shapes = [(), (self._wrench,), (), ()]
        found = Measured(*(np.empty((self._count, *shape)) for shape in shapes))
        written = {"dofmap": projection.function_space.dofmap.list, "values": projection.x.array}
        self._kernels.measure(**vars(stress), **found._asdict(), **written)
        projection.x.scatter_forward()
        return found

    def _sum_blocks(self, facet_blocks: np.ndarray, ridge_blocks: np.ndarray) -> None:
        dofs = np.shape(self._tables.arrays["table"])[2]
        self._kernels.sum_blocks(
            work=np.empty((dofs * dofs, BATCH)),
            facet_blocks=facet_blocks,
            ridge_blocks=ridge_blocks,
        )
