"""Where the solution is prescribed, and to what. A DirichletBC holds only dofs."""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, largest, together
from dolfinx_recovery._base.conditions.clashes import Seams
from dolfinx_recovery._base.conditions.dirichlet_facets import Reading, read_facets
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
SOLVER_GAP = 0.3
_SAME = 1e-9  # formulas that agree at a point differ by less than this share of the largest value


class Supports:
    """Where the solution is prescribed. Making one, and each method, is collective.

    A facet that may be meant either way is in both `dirichlet` and `natural`. A flux that balances
    its data, and test functions that vanish on it, then serve both problems. For a vector, so is a
    facet that holds only some `components`.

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
        natural: The cells and local numbers of the exterior facets that are not firm, and of the
            sides of interior facets that carry a load.
        sheets: Whether each of those is such a side.
        loaded_inside: Whether any is, on any rank.
        inside: Whether any firm facet is an interior one, such as an electrode.
        constrained: Whether any condition constrains each dof.
        points: The owned dofs that are constrained but lie on no Dirichlet facet.
        halo: The mesh's halo.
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
        self._comm, self.halo, self._space = halo.comm, halo, space
        with together(self._comm):
            self.bcs = as_list(bcs, space)
            listed = None if facets is None else _as_indices(facets, space)
        if anywhere(self._comm, len(self.bcs) != largest(self._comm, len(self.bcs))):
            raise ValueError("the ranks have different numbers of bcs: pass each one on all ranks.")
        self.star = star = halo.ghosts(space.dofmap.index_map)
        masks = [self._mask(bc.dof_indices()[0]) for bc in self.bcs]
        self.constrained = np.any([self._mask([]), *masks], axis=0)
        self._parts: list[Supports] = []
        self._spaces: dict[Any, fem.FunctionSpace] = {}
        self._seams: list[tuple[Seams, np.ndarray]] = []
        block = space.dofmap.bs

        @functools.cache
        def read(i: int) -> Reading:
            own = [m[i::block] for m in masks]
            if i and not anywhere(self._comm, [(m[::block] != m[i::block]).any() for m in masks]):
                return read(0)
            return read_facets(halo, geometry, space, star, own, tagged)

        readings = [*map(read, range(block))] if listed is None else self._take(listed, masks, read)
        if block == 1:
            self._adopt(readings[0])
        else:
            self._combine(readings)
        for i, reading in enumerate(readings):
            self._watch_seams(i, reading, masks)

    @property
    def components(self) -> "list[Supports]":
        """The facets and points of each component, whose dofs are the space's blocks."""
        return self._parts or [self]

    def space_of(self, element: Any) -> fem.FunctionSpace:
        """A space on the mesh, which a problem shares with its dual."""
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self._space.mesh, element)
        return self._spaces[element]

    def with_values(self, values: fem.Function) -> "Supports":
        """The same facets and points, with the values of a Function of the space."""
        other, dofs = copy.copy(self), np.flatnonzero(self.constrained).astype(np.int32)
        other.bcs = [fem.dirichletbc(values, [dofs, dofs], self._space)] if self.bcs else []
        other._seams = []
        return other

    def widened(self, held: np.ndarray, loaded: np.ndarray | bool = False) -> "Supports":
        """With more facets of the owned cells: those that the form itself holds, or loads."""
        other, on_held = copy.copy(self), self.dofs_on(self._space, pairs_where(held), self.star)
        other._set_facets(self.dirichlet | held, self.firm | held, loaded)
        other.constrained = self.constrained | on_held
        other.points = self.points[~on_held[self.points]]
        return other

    def prescribed(self, solution: fem.Function) -> np.ndarray:
        """The solution's dofs, with the boundary values in their places."""
        values = solution.x.array.copy()
        for bc in self.bcs:
            bc.set(values)
        self.star.forward(values.reshape(-1, self._space.dofmap.bs))
        if anywhere(self._comm, not np.isfinite(values).all()):
            raise ValueError("bcs hold NaN or infinite values: check the boundary data.")
        return values

    def gap(self, solution: fem.Function, prescribed: np.ndarray) -> np.ndarray | None:
        """The boundary values minus the solution at the `constrained` dofs, if they differ."""
        gap = prescribed[self.constrained] - solution.x.array[self.constrained]
        worst, size = largest(self._comm, np.abs(gap)), largest(self._comm, np.abs(prescribed))
        if worst > SOLVER_GAP * size:
            raise unmet(worst)
        return gap if worst > 4 * np.finfo(float).eps * size else None

    def clashes(self, prescribed: np.ndarray) -> tuple[str, ...]:
        """The reason, if conditions with these values give one point two of them."""
        if not self._seams:
            return ()
        size = largest(self._comm, np.abs(prescribed[self.constrained]))
        tolerance = _SAME * size + 1e-14 * largest(self._comm, np.abs(prescribed))
        block = len(self.components)
        for seams, firm in self._seams:
            nodes, jumps = seams.dofs // block, seams.jumps(prescribed, tolerance) > 0
            if reason := (
                self._reason(CLASH, nodes[jumps & firm[:, None]])
                or self._reason(CLASH_OR_GAP, nodes[jumps.any(axis=1)].ravel())
                or self._reason(REPLACED, seams.replaced(prescribed, tolerance) // block)
            ):
                return reason
        return ()

    @staticmethod
    def dofs_on(space: fem.FunctionSpace, facets: tuple[np.ndarray, ...], star: Star) -> np.ndarray:
        """Which dofs lie on any rank's facets, given as cells and local numbers."""
        return shared_mask(star, facet_dofs(space, facets))

    def _reason(self, text: str, dofs: np.ndarray) -> tuple[str, ...]:
        found = anywhere(self._comm, len(dofs))
        return (text.format(place_of_dofs(self._space, dofs)),) if found else ()

    def _mask(self, dofs: Any) -> np.ndarray:
        """Which dofs any rank has listed."""
        nodes, axes = np.divmod(np.asarray(dofs, dtype=int), block := self._space.dofmap.bs)
        masks = [shared_mask(self.star, nodes[axes == i]) for i in range(block)]
        return np.stack(masks, axis=1).ravel()

    def _adopt(self, reading: Reading) -> None:
        """Take the facets of a scalar, or of the component that `constrained` is about."""
        self._set_facets(reading.possible, reading.firm)
        on_facets = self.dofs_on(self._space, pairs_where(self.firm), self.star)
        self.points = np.flatnonzero((self.constrained & ~on_facets)[: self.star.roots])
        self.reasons = self._reason(AMBIGUOUS, reading.guessed)

    def _combine(self, readings: list[Reading]) -> None:
        parts, block = [copy.copy(self) for _ in readings], len(readings)
        for i, (part, reading) in enumerate(zip(parts, readings, strict=True)):
            part.constrained = self.constrained[i::block]
            part._adopt(reading)
        firm = np.all([part.firm for part in parts], axis=0)
        self._set_facets(np.any([part.dirichlet for part in parts], axis=0), firm)
        self.points = np.concatenate([block * part.points + i for i, part in enumerate(parts)])
        self.reasons = tuple(dict.fromkeys(reason for part in parts for reason in part.reasons))
        self._parts, inside = parts, self.halo.neighbours[: len(firm)] >= 0
        if any(part.inside and anywhere(self._comm, part.firm & ~firm & inside) for part in parts):
            raise NotImplementedError(
                "bcs hold some components, but not all, on facets inside the mesh, and such "
                "rollers are not read: hold all components there, or mesh one side alone."
            )

    def _set_facets(
        self, possible: np.ndarray, firm: np.ndarray, loaded: np.ndarray | bool = False
    ) -> None:
        self.dirichlet, self.firm = possible, firm
        outside = self.halo.neighbours[: len(firm)] < 0
        natural = pairs_where((outside | loaded) & ~firm)
        self.natural = tuple(side.astype(np.int32) for side in natural)
        self.sheets = ~outside[self.natural]
        self.loaded_inside = loaded is not False and anywhere(self._comm, self.sheets)
        self.inside = anywhere(self._comm, firm & ~outside)

    def _watch_seams(self, i: int, reading: Reading, masks: list[np.ndarray]) -> None:
        """Note where the conditions on one component meet."""
        block = len(self.components)
        acting = [n for n, mask in enumerate(masks) if anywhere(self._comm, mask[i::block])]
        if len(acting) > 1:
            checked, own = pairs_where(reading.firm | reading.adjoining), np.arange(block) == i
            bcs = [self.bcs[n] for n in acting]
            masks = [(masks[n].reshape(-1, block) & own).ravel() for n in acting]
            seams = Seams(self._comm, bcs, masks, block * facet_dofs(self._space, checked) + i)
            self._seams.append((seams, reading.firm[checked][seams.rows]))

    def _take(
        self, listed: np.ndarray, masks: list[np.ndarray], read: Callable[[int], Reading]
    ) -> list[Reading]:
        """The caller's facets. Which components they hold is read only where that is in doubt."""
        facets, block = self.halo.facets, self._space.dofmap.bs
        held = shared_mask(facets.star, listed)[facets.cells[: self.halo.owned]]
        nodes = facet_dofs(self._space, pairs := pairs_where(held))
        candidates = self.constrained.reshape(-1, block)[nodes].all(axis=1)
        if anywhere(self._comm, ~candidates.any(axis=1)):
            raise ValueError(
                "dirichlet_facets has facets with dofs that bcs do not constrain: pass the facets "
                "that the conditions were made from."
            )
        rollers = np.zeros(len(nodes), dtype=bool)
        for mask in masks:
            covered = mask.reshape(-1, block)[nodes].all(axis=1)
            rollers |= covered.any(axis=1) & ~covered.all(axis=1)
        doubtful, readings = rollers & (candidates.sum(axis=1) > 1), []
        for i in range(block):
            possible, guessed = np.zeros_like(held), np.zeros(0, dtype=int)
            possible[pairs] = candidates[:, i]
            firm = possible.copy()
            if anywhere(self._comm, doubtful):
                found = read(i)
                firm[pairs] &= ~doubtful | found.firm[pairs]
                guessed = np.intersect1d(found.guessed, nodes[doubtful])
            readings.append(Reading(firm, possible, np.zeros_like(held), guessed))
        return readings


def unmet(gap: float) -> ValueError:
    """The error for a solution that misses its boundary values by more than a solver would."""
    return ValueError(
        f"uh does not meet bcs: it is off by up to {gap:.3g}. Pass the conditions that it was "
        "solved with, or set the values with bc.set(uh.x.array)."
    )


def as_list(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    bcs = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must be made by dolfinx.fem.dirichletbc, got {describe(bc)}.")
        parts = [space.sub(i) for i in range(space.ufl_element().num_sub_elements)]
        if not any(same_space(bc.function_space, part) for part in (space, *parts)):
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
