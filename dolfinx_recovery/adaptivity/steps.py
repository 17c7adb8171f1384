"""The two ways from one mesh of a loop to the next: cutting marked cells, and remeshing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.collective import total, warn
from dolfinx_recovery._base.mesh.halo import cell_entities
from dolfinx_recovery._base.mesh.places import place_among
from dolfinx_recovery.adaptivity.marking import mark
from dolfinx_recovery.adaptivity.refining.cutting import too_small
from dolfinx_recovery.adaptivity.refining.polygons import find_chords
from dolfinx_recovery.adaptivity.refining.refinement import Refinement, halve
from dolfinx_recovery.adaptivity.refining.snapping import Shape
from dolfinx_recovery.adaptivity.refining.transfer import owned_entities
from dolfinx_recovery.adaptivity.remeshing.cad import MOST_CELLS
from dolfinx_recovery.adaptivity.remeshing.grading import Grader
from dolfinx_recovery.adaptivity.remeshing.interpolation import Interpolator
from dolfinx_recovery.adaptivity.remeshing.parametrised import Pieces
from dolfinx_recovery.adaptivity.remeshing.remesher import mesher_for
from dolfinx_recovery.adaptivity.remeshing.sizes import size_factors
from dolfinx_recovery.estimate import Estimate

AT_MAX_CELLS = "stopped at max_cells"
_AT_ROUNDING = "stopped at cells too small to refine in double precision"

_GROWTH = 40  # of the number of cells in one step, at most: a coarse mesh predicts badly
_MARGIN = 0.95  # of the aim, since a near miss costs a whole solve


class Cutting:
    """Marks cells and refines them. All is collective.

    Attributes:
        tags: The tags on the first mesh.
    """

    def __init__(
        self,
        mesh: Mesh,
        tags: Sequence[MeshTags],
        shape: Shape | None,
        fraction: float = 0.5,
        strategy: str = "doerfler",
    ) -> None:
        self.tags, self._shape = tuple(tags), shape
        self._fraction, self._strategy = fraction, strategy
        self._chords = find_chords(mesh) if shape is None else None

    def __call__(
        self, old: Refinement, estimate: Estimate, _aim: float, _max_cells: float
    ) -> Refinement | str:
        """The next mesh, with its tags and Functions, or why there is none."""
        cells = mark(estimate, self._fraction, strategy=self._strategy)
        if too_small(old.mesh, cells):
            return _AT_ROUNDING
        edges = np.unique(cell_entities(old.mesh, 1)[cells])
        if self._chords is None:
            return halve(old, edges, self._shape)
        new = halve(old._replace(tags=(*old.tags, self._chords)), edges, self._shape)
        before, after = (
            owned_entities(self._chords, old.mesh),
            owned_entities(new.tags[-1], new.mesh),
        )
        self._chords = new.tags[-1]
        if total(old.mesh.comm, len(after) - len(before)) > 0:
            centres = Pieces.of(old.mesh, self._chords.dim, before).x.mean(axis=1)
            self._chords = None
            warn(
                f"the boundary near {place_among(old.mesh, centres)} looks like a coarse polygon "
                "of a curved shape. Refining keeps that polygon, and the estimate leaves out its "
                "distance from the shape. Pass `snap` or `geometry` to follow the true boundary, "
                "or snap={} if the polygon is meant."
            )
        return new._replace(tags=new.tags[:-1])


class Remeshing:
    """Makes each mesh afresh from a geometry, without its Functions. All is collective.

    Attributes:
        tags: The tags on the first mesh.
    """

    def __init__(
        self, geometry: Any, mesh: Mesh, tags: Any, snap: Any, names: Sequence[str] = ()
    ) -> None:
        if snap is not None and not isinstance(geometry, Mesh):
            raise ValueError("a CAD model in `geometry` gives the true shape: leave `snap` out.")
        self._mesher = mesher_for(geometry, mesh, tags, names)
        self._most, self._promised = 0.9 * MOST_CELLS, math.inf
        if isinstance(self._mesher, Grader):
            tags, self._most = self._mesher.tags_on(mesh), math.inf
            self._mesher.shape = None if snap is None else Shape(snap, mesh, tags)
        self.tags = tuple(tags)

    def __call__(
        self, old: Refinement, estimate: Estimate, aim: float, max_cells: float
    ) -> Refinement | str:
        """The next mesh with its tags, or why there is none."""
        comm, dim = old.mesh.comm, old.mesh.topology.dim
        cells, most = old.mesh.topology.index_map(dim).size_global, min(0.8 * max_cells, self._most)
        # What the last mesh fell short by, the next one may too.
        shortfall = np.clip(estimate.total / self._promised, 1, 1.2)
        aim = _MARGIN * aim / shortfall if aim > 0 else estimate.total / 2
        factors = size_factors(estimate, aim, min(most, _GROWTH * cells))
        expected = total(comm, factors**-dim)
        if expected > 0.95 * most and cells > most / 1.5:
            return AT_MAX_CELLS if most < self._most else "stopped at the most cells for Gmsh"
        if too_small(old.mesh, np.flatnonzero(factors < 1)):
            return _AT_ROUNDING
        self._promised = aim if expected < _GROWTH / 8 * cells else math.inf
        return self._mesher(Interpolator(old.mesh), factors)
