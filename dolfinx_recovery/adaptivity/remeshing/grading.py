"""Refine a coarse mesh until its cells are as small as another mesh's cells ask."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import same_mesh
from dolfinx_recovery._base.collective import anywhere, together
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery.adaptivity.refining.cutting import too_small
from dolfinx_recovery.adaptivity.refining.refinement import (
    Refinement,
    check_adaptable,
    check_list,
    check_refinable,
    halve,
)
from dolfinx_recovery.adaptivity.refining.snapping import Shape
from dolfinx_recovery.adaptivity.refining.transfer import owned_entities
from dolfinx_recovery.adaptivity.remeshing.extent import box_of, check_extent
from dolfinx_recovery.adaptivity.remeshing.interpolation import Interpolator, moved_tags
from dolfinx_recovery.adaptivity.remeshing.locator import Locator
from dolfinx_recovery.adaptivity.remeshing.parametrised import Pieces
from dolfinx_recovery.adaptivity.remeshing.sizes import cell_volumes

_SLACK = 1.3  # of a cell's size. Its neighbours' cuts and the least of several aims use it up


class Grader:
    """Makes meshes by refining one coarse mesh. All is collective.

    Args:
        coarse: That mesh.
        mesh: The first mesh that is solved on.
        tags: Tags on either.
        names: What errors call each of them.
    """

    def __init__(self, coarse: Mesh, mesh: Mesh, tags: Any, names: Sequence[str] = ()) -> None:
        with together(mesh.comm):
            if MPI.Comm.Compare(coarse.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ValueError("geometry is on other ranks than the mesh: use one communicator.")
            if coarse.topology.dim != mesh.topology.dim:
                raise ValueError(
                    f"geometry has dimension {coarse.topology.dim}, and the mesh has dimension "
                    f"{mesh.topology.dim}: pass a coarse mesh of the same domain."
                )
            check_list(tags, "tags")
        self._tags, self._names = tuple(tags), names or ["the tags"] * len(tags)
        self._sources = [coarse if _is_on(each, coarse) else mesh for each in tags]
        check_refinable(coarse, ())
        check_adaptable(
            mesh, [each for each, on in zip(tags, self._sources, strict=True) if on is mesh]
        )
        check_extent(box_of(coarse.comm, coarse.geometry.x), box_of(mesh.comm, mesh.geometry.x))
        self._start = Refinement(coarse, self.tags_on(coarse), ())
        self.shape: Shape | None = None

    def tags_on(self, mesh: Mesh) -> tuple[MeshTags, ...]:
        """The tags on the coarse mesh or on the first one."""
        return tuple(
            tags if same_mesh(source, mesh) else moved_tags(tags, source, mesh, name)
            for tags, source, name in zip(self._tags, self._sources, self._names, strict=True)
        )

    def __call__(self, old: Interpolator, factors: np.ndarray) -> Refinement:
        """A mesh with its tags, for sizes in proportion to those of the old mesh's cells."""
        dim, new = old.mesh.topology.dim, self._start
        aims, centres = cell_volumes(old.mesh) * factors**dim, old.cells.pieces.centres()
        waiting, active = aims, np.arange(new.mesh.topology.index_map(dim).size_local)
        while True:
            # A cell may lie inside an old one, or hold many of them.
            cells = Locator(Halo(new.mesh, 0), Pieces.of(new.mesh, dim, active))
            holders = cells.find(centres, np.zeros(len(centres)))
            centres, waiting = centres[holders.kept], waiting[holders.kept]
            wanted = old.cells.find(cells.pieces.centres()).fetch(aims)
            least = np.concatenate([wanted, np.full(holders.star.leaves, np.inf)])
            np.minimum.at(least, holders.rows, waiting)
            holders.star.reverse(least, MPI.MIN)

            excess = cell_volumes(new.mesh)[active] / least[: len(active)] / _SLACK**dim
            marked, excess = active[excess > 1], excess[excess > 1]
            if not anywhere(new.mesh.comm, len(marked)) or too_small(new.mesh, marked):
                return new
            edges = _edges(new.mesh, marked, excess > 2 ** (dim - 1))
            tags = (*new.tags, meshtags(new.mesh, dim, marked.astype(np.int32), 1))
            mesh, (*carried, children), _ = halve(new._replace(tags=tags), edges, self.shape)
            new, active = Refinement(mesh, tuple(carried), ()), owned_entities(children, mesh)


def _is_on(tags: Any, mesh: Mesh) -> bool:
    return compat.unwrapped(getattr(tags, "topology", None)) is compat.unwrapped(mesh.topology)


def _edges(mesh: Mesh, cells: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """All edges of some cells, and the longest of the others, which gives steps of 2 in volume."""
    ends = np.array(basix.topology(mesh.basix_cell())[1])
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells][:, ends]]
    lengths = np.linalg.norm(x[:, :, 0] - x[:, :, 1], axis=2)
    chosen = whole[:, None] | (lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True))
    return np.unique(cell_entities(mesh, 1)[cells][chosen])
