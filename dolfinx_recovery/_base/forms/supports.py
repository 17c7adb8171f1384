"""Where the solution is prescribed, and to what. A DirichletBC holds only dofs."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, largest, together
from dolfinx_recovery._base.conditions.clashes import Seams
from dolfinx_recovery._base.conditions.reading import Reading, read_facets
from dolfinx_recovery._base.conditions.surfaces import facet_dofs, shared_mask
from dolfinx_recovery._base.forms.validation import same_space
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of_dofs
from dolfinx_recovery._base.mesh.star import Star

AMBIGUOUS = "The dofs of bcs do not show which facets at {} are held: pass dirichlet_facets."
CLASH = (
    "Two Dirichlet conditions clash at {}: they give it different values, so the exact solution "
    "has infinite energy."
)
CLASH_OR_GAP = (
    "Two Dirichlet conditions with different values lie one facet apart at {}. If they meet, they "
    "clash, and the energy is infinite; if that facet is free, pass dirichlet_facets."
)
REPLACED = "Two Dirichlet conditions clash at {}, and the later one replaces all of the earlier."

# Iterative solvers meet boundary values only to their tolerance: one cycle of multigrid can miss
# them by 15%. Below this share of the solution's size, a gap may be that, and counts as error.
_SOLVER_GAP = 0.3
_SAME = 1e-9  # formulas that agree at a point differ by less than this share of the largest value


class Supports:
    """Where the solution is prescribed. Making one, and each method, is collective.

    A facet that may be meant either way is in both `dirichlet` and `natural`. A flux that balances
    its data, and test functions that vanish on it, then serve both problems.

    Args:
        space: The solution's space.
        bcs: The caller's conditions.
        facets: The caller's list of Dirichlet facets, or ``None``.
        halo: The mesh's halo.
        geometry: Its geometry.
        tagged: Whether the form has a term of its own on each facet of the mesh.

    Attributes:
        dirichlet: For each facet of each owned cell, whether it is or may be a Dirichlet facet.
        firm: Likewise, whether it is one.
        natural: The cells and local numbers of the exterior facets that are not firm.
        inside: Whether any firm facet is an interior one, such as an electrode.
        constrained: Whether any condition constrains each dof.
        points: The owned dofs that are constrained but lie on no Dirichlet facet.
        star: Links the space's ghosts to their owners.
        reasons: What in the conditions' dofs stands in the way of a guarantee.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        bcs: Any,
        facets: Any,
        halo: Halo,
        geometry: Geometry,
        tagged: np.ndarray | None = None,
    ) -> None:
        self._comm, self._halo, self._space = halo.comm, halo, space
        with together(self._comm):
            self.bcs = _as_list(bcs, space)
            listed = None if facets is None else _as_indices(facets, space)
        if anywhere(self._comm, len(self.bcs) != largest(self._comm, len(self.bcs))):
            raise ValueError("the ranks have different numbers of bcs: pass each one on all ranks.")
        self.star = star = halo.ghosts(space.dofmap.index_map)
        masks = [shared_mask(star, bc.dof_indices()[0]) for bc in self.bcs]
        self.constrained = np.any([shared_mask(star, []), *masks], axis=0)

        if listed is None:
            reading = read_facets(halo, geometry, space, star, masks, tagged)
        else:
            reading = self._take(listed)
        self.dirichlet, self.firm = reading.possible, reading.firm
        outside = halo.neighbours[: halo.owned] < 0
        self.natural = tuple(side.astype(np.int32) for side in pairs_where(outside & ~self.firm))
        self.inside = anywhere(self._comm, self.firm & ~outside)
        on_facets = self.dofs_on(space, pairs_where(self.firm), star)
        self.points = np.flatnonzero((self.constrained & ~on_facets)[: star.roots])
        self.reasons = self._reason(AMBIGUOUS, reading.guessed)

        self._seams = None
        if len(masks) > 1:
            checked = pairs_where(self.firm | reading.adjoining)
            self._seams = Seams(self._comm, self.bcs, masks, facet_dofs(space, checked))
            self._firm_seams = self.firm[checked][self._seams.rows]

    def homogeneous(self) -> "Supports":
        """The same facets and points, with the value zero."""
        other, zero = copy.copy(self), fem.Constant(self._space.mesh, np.float64(0))
        dofs = np.flatnonzero(self.constrained).astype(np.int32)
        other.bcs = [fem.dirichletbc(zero, dofs, self._space)] if self.bcs else []
        other._seams = None
        return other

    def prescribed(self, solution: fem.Function) -> np.ndarray:
        """The solution's dofs, with the boundary values in their places."""
        values = solution.x.array.copy()
        for bc in self.bcs:
            bc.set(values)
        self.star.forward(values)
        if anywhere(self._comm, not np.isfinite(values).all()):
            raise ValueError("bcs hold NaN or infinite values: check the boundary data.")
        return values

    def gap(self, solution: fem.Function, prescribed: np.ndarray) -> np.ndarray | None:
        """The boundary values minus the solution at the `constrained` dofs, if they differ."""
        gap = prescribed[self.constrained] - solution.x.array[self.constrained]
        worst, size = largest(self._comm, np.abs(gap)), largest(self._comm, np.abs(prescribed))
        if worst > _SOLVER_GAP * size:
            raise unmet(worst)
        return gap if worst > 4 * np.finfo(float).eps * size else None

    def clashes(self, prescribed: np.ndarray) -> tuple[str, ...]:
        """The reason, if conditions with these values give one point two of them."""
        if self._seams is None:
            return ()
        size = largest(self._comm, np.abs(prescribed[self.constrained]))
        tolerance = _SAME * size + 1e-14 * largest(self._comm, np.abs(prescribed))
        dofs, jumps = self._seams.dofs, self._seams.jumps(prescribed, tolerance) > 0
        return (
            self._reason(CLASH, dofs[jumps & self._firm_seams[:, None]])
            or self._reason(CLASH_OR_GAP, dofs[jumps.any(axis=1)].ravel())
            or self._reason(REPLACED, self._seams.replaced(prescribed, tolerance))
        )

    @staticmethod
    def dofs_on(space: fem.FunctionSpace, facets: tuple[np.ndarray, ...], star: Star) -> np.ndarray:
        """Which dofs lie on any rank's facets, given as cells and local numbers."""
        return shared_mask(star, facet_dofs(space, facets))

    def _reason(self, text: str, dofs: np.ndarray) -> tuple[str, ...]:
        found = anywhere(self._comm, len(dofs))
        return (text.format(place_of_dofs(self._space, dofs)),) if found else ()

    def _take(self, listed: np.ndarray) -> Reading:
        facets = self._halo.facets
        held = shared_mask(facets.star, listed)[facets.cells[: self._halo.owned]]
        if anywhere(self._comm, ~self.constrained[facet_dofs(self._space, pairs_where(held))]):
            raise ValueError(
                "dirichlet_facets has facets with dofs that bcs do not constrain: pass the facets "
                "that the conditions were made from."
            )
        return Reading(held, held, np.zeros_like(held), np.zeros(0, dtype=int))


def unmet(gap: float) -> ValueError:
    """The error for a solution that misses its boundary values by more than a solver would."""
    return ValueError(
        f"uh does not meet bcs: it is off by up to {gap:.3g}. Pass the conditions that it was "
        "solved with, or set the values with bc.set(uh.x.array)."
    )


def _as_list(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    bcs = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must be made by dolfinx.fem.dirichletbc, got {describe(bc)}.")
        if not same_space(bc.function_space, space):
            raise ValueError(
                "one of bcs belongs to another mesh or space than uh: pass the conditions that uh "
                "was solved with."
            )
    return bcs


def _as_indices(facets: Any, space: fem.FunctionSpace) -> np.ndarray:
    indices = np.asarray(facets)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"dirichlet_facets must be an array of facet indices, got {describe(facets)}: for "
            "MeshTags, pass tags.find(value)."
        )
    index_map = space.mesh.topology.index_map(space.mesh.topology.dim - 1)
    if np.any((indices < 0) | (indices >= index_map.size_local + index_map.num_ghosts)):
        raise ValueError("dirichlet_facets has indices that are not facets on this rank.")
    return indices.astype(np.int32)
