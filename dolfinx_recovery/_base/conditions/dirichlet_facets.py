"""Read the Dirichlet facets from constrained dofs, by the rule in docs/guaranteed.md.

A facet whose dofs are all constrained is a candidate. If none of them lies inside it, they may
all belong to its neighbours, and the user may have meant it to be free.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.conditions.surfaces import Surface, facet_dofs, shared_mask
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.star import Star

# In degrees. Facets that bend by less belong to one face; a chamfer bends by 45.
_SMOOTH = 41.0
# A coarse mesh of a round wall bends by less: a hexagon by 60, a pentagon by 72.
_ROUND = 76.0


@dataclass(frozen=True)
class Reading:
    """Flags for each facet of each owned cell.

    Attributes:
        firm: The facets that are taken as Dirichlet. Every dof of a candidate lies on one.
        possible: Those, and the ones that may be Dirichlet or free.
        adjoining: Those of the latter that go on from a firm facet without a bend.
        guessed: The dofs, if any, at which the firm facets are one choice among several.
    """

    firm: np.ndarray
    possible: np.ndarray
    adjoining: np.ndarray
    guessed: np.ndarray


def read_facets(
    halo: Halo,
    geometry: Geometry,
    space: fem.FunctionSpace,
    star: Star,
    masks: Sequence[np.ndarray],
    tagged: np.ndarray | None = None,
) -> Reading:
    """The facets on which a scalar, or one component of a vector, is prescribed. Collective.

    Args:
        halo: The mesh's halo.
        geometry: Its geometry.
        space: A Lagrange space, which may have blocks.
        star: Links its ghosts to their owners.
        masks: For each condition, whether it holds each dof or block, ghosts included.
        tagged: Whether the form has a term of its own on each facet of the mesh.
    """
    constrained = np.any([shared_mask(star, []), *masks], axis=0)
    outside = halo.neighbours[: halo.owned] < 0
    firm, possible, adjoining = (np.zeros(outside.shape, dtype=bool) for _ in range(3))
    guessed, covered = np.zeros((2, len(constrained)), dtype=bool)

    def settle(surface: Surface, candidates: np.ndarray, known: np.ndarray) -> np.ndarray:
        possible[surface.facets] = firm[surface.facets] = candidates
        inner_dofs = space.ufl_element().basix_element.entity_dofs[-2][0]
        if not inner_dofs and anywhere(halo.comm, candidates):
            choice = _Choice(halo, space, surface, candidates, masks, known)
            if tagged is not None:
                choice.trusted &= ~tagged[halo.facets.cells[surface.facets]]
            if surface.interior:
                solid = _solid_facets(halo, space, star, constrained, known)
                choice.held |= choice.trusted & solid[halo.facets.cells[surface.facets]]
            guessed[choice.make()] = True
            firm[surface.facets], adjoining[surface.facets] = choice.held, choice.adjoining()
        return surface.covers(firm[surface.facets])

    boundary = Surface(halo, geometry, space, star, pairs_where(outside), interior=False)
    candidates = constrained[boundary.dofs].all(axis=1)
    on_boundary = boundary.covers(candidates)
    if anywhere(halo.comm, inside := constrained & ~on_boundary):  # electrodes, or points
        cells = np.flatnonzero(inside[space.dofmap.list[: halo.owned]].any(axis=1))
        rows, sides = pairs_where(~outside[cells])
        dofs = facet_dofs(space, (cells[rows], sides))
        kept = constrained[dofs].all(axis=1) & inside[dofs].any(axis=1)
        facets = (cells[rows[kept]], sides[kept])
        electrodes = Surface(halo, geometry, space, star, facets, interior=True)
        covered = settle(electrodes, np.ones(len(facets[0]), dtype=bool), on_boundary)
    settle(boundary, candidates, covered)
    return Reading(firm, possible, adjoining, np.flatnonzero(guessed))


class _Choice:
    """Chooses among the candidates of a surface, the surest first. All is collective.

    Attributes:
        held: The facets that have been chosen.
        trusted: The candidates against which nothing speaks.
    """

    def __init__(
        self,
        halo: Halo,
        space: fem.FunctionSpace,
        surface: Surface,
        candidates: np.ndarray,
        masks: Sequence[np.ndarray],
        known: np.ndarray,
    ) -> None:
        self._comm, self._surface, self._candidates = halo.comm, surface, candidates
        self._known, self._wholes = known, [mask[surface.dofs].all(axis=1) for mask in masks]
        self.held, self.trusted = np.zeros_like(candidates), candidates.copy()
        if space.ufl_element().degree == 1:  # a gap one cell wide has no dof to show it
            self.trusted &= np.any(self._wholes, axis=0)
        counts, angles = surface.bends(candidates)
        self._ends = counts == 1
        self._inner = surface.largest_at_dofs(candidates, angles + 180 * self._ends) < _SMOOTH
        # The edge of a face is no rim within it.
        if not surface.interior and anywhere(halo.comm, self._ends[candidates]):
            self._ends &= surface.bends(np.ones_like(candidates))[1] < _SMOOTH
        if surface.dofs.shape[1] == 3 and anywhere(halo.comm, self._ends[candidates]):
            # A triangle that would fill a notch lies where the outline turns inwards.
            inwards = surface.sectors(candidates) > 180 + _SMOOTH / 2
            self.trusted &= ~np.any(self._ends & inwards[surface.ridge_dofs].any(axis=2), axis=1)

    def make(self) -> np.ndarray:
        """Choose. Returns whether the choice at each dof was a guess."""
        surface, guessed = self._surface, np.zeros(len(self._known), dtype=bool)
        self._take(self.trusted, self._inner)
        if not anywhere(self._comm, self._candidates & ~self.held):
            return guessed
        for whole in self._wholes:  # a condition's only facet at one of its dofs
            self._take(whole & self.trusted, (surface.count(whole) == 1) & ~self._known)
        self._spread()
        for allowed in (self.trusted, self._candidates):
            for angle in (0, _SMOOTH, _ROUND, np.inf):
                left = surface.covers(allowed) & ~surface.covers(self.held) & ~self._known
                if not anywhere(self._comm, left):
                    break
                angles = surface.largest_at_dofs(allowed, surface.bends(allowed)[1])
                left &= (angles < angle) | (surface.count(allowed) == 1)
                guessed |= left & (angle == np.inf)
                self._take(allowed, left)
                self._spread()
        return guessed

    def adjoining(self) -> np.ndarray:
        """The candidates that were not chosen, but go on from one that was."""
        left = self._candidates & ~self.held
        if anywhere(self._comm, left):
            left &= self._surface.continues(self.held, _SMOOTH)
        return left

    def _take(self, allowed: np.ndarray, dofs: np.ndarray) -> None:
        self.held |= allowed & dofs[self._surface.dofs].any(axis=1)

    def _spread(self) -> None:
        """Take the rest of each face that is held, but for the facets on the held part's rim."""
        free = self.trusted & ~self._ends.any(axis=1)
        while anywhere(self._comm, free & ~self.held):
            more = free & ~self.held & self._surface.continues(self.held, _SMOOTH)
            if not anywhere(self._comm, more):
                break
            self.held |= more


def _solid_facets(
    halo: Halo, space: fem.FunctionSpace, star: Star, constrained: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Whether each facet of the mesh belongs to a cell of a body that is held throughout."""
    dofs = space.dofmap.list[: halo.owned]
    full = constrained[dofs].all(axis=1)
    buried = ~shared_mask(star, dofs[~full]) & ~known
    cells = np.flatnonzero(full)
    dofs, facets = dofs[cells], halo.facets.cells[cells]
    solid = buried[dofs].any(axis=1)
    while True:  # the cells in the body's corners have no buried dof
        marked = shared_mask(halo.facets.star, facets[solid])
        left = ~shared_mask(star, dofs[solid]) & ~known
        more = ~solid & marked[facets].any(axis=1) & left[dofs].any(axis=1)
        if not anywhere(halo.comm, more):
            return marked
        solid |= more
