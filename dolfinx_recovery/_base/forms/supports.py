"""Find the Dirichlet facets. A DirichletBC holds only dofs."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, largest, together
from dolfinx_recovery._base.forms.validation import same_space
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.star import Star

# Iterative solvers meet boundary values only to their tolerance. Below this share of the
# solution's size, a gap is taken for that and counted as error; above it, for a mistake.
_SOLVER_GAP = 1e-4


class Supports:
    """Where the solution is prescribed. Making one, and each method, is collective.

    Attributes:
        dirichlet: For each facet of each owned cell, whether it is a Dirichlet facet.
        natural: The cells and local numbers of the other exterior facets.
        inside: Whether any Dirichlet facet is an interior one, such as an electrode.
        constrained: Whether any condition constrains each dof.
        points: The owned dofs that are constrained but lie on no Dirichlet facet.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Any, facets: Any, halo: Halo) -> None:
        self._comm, self._halo, self._space = halo.comm, halo, space
        with together(self._comm):
            self.bcs = _as_list(bcs, space)
            listed = None if facets is None else _as_indices(facets, space)
        if anywhere(self._comm, len(self.bcs) != largest(self._comm, len(self.bcs))):
            raise ValueError("the ranks have different numbers of bcs: pass each one on all ranks.")
        self._dofs = space.dofmap.list[: halo.owned]
        self._closures = np.array(space.ufl_element().entity_closure_dofs[-2])
        self._star = halo.ghosts(space.dofmap.index_map)
        masks = [_shared_mask(self._star, bc.dof_indices()[0]) for bc in self.bcs]
        self.constrained = constrained = np.any([_shared_mask(self._star, []), *masks], axis=0)

        outside = halo.neighbours[: halo.owned] < 0
        exterior = pairs_where(outside)
        self.dirichlet = np.zeros_like(outside)
        if listed is None:
            on_facets = _facet_dofs(self._space, exterior)
            for mask in masks:
                self.dirichlet[exterior] |= mask[on_facets].all(axis=1)
            # A dof inside a facet shows that the facet is meant, whichever bc holds the rest.
            self._explain(masks if space.ufl_element().degree == 1 else [constrained], constrained)
        else:
            self._take(listed, constrained)
        self.natural = tuple(side[~self.dirichlet[exterior]].astype(np.int32) for side in exterior)
        self.inside = anywhere(self._comm, self.dirichlet & ~outside)
        self.points = np.flatnonzero(self._unexplained(constrained)[: self._star.roots])

    def gap(self, solution: fem.Function) -> np.ndarray | None:
        """The boundary values minus the solution at the `constrained` dofs, if they differ."""
        values = solution.x.array
        wanted = values.copy()
        for bc in self.bcs:
            bc.set(wanted)
        self._star.forward(wanted)
        if anywhere(self._comm, not np.isfinite(wanted).all()):
            raise ValueError("bcs hold NaN or infinite values: check the boundary data.")
        gap = wanted[self.constrained] - values[self.constrained]
        worst, size = largest(self._comm, np.abs(gap)), largest(self._comm, np.abs(wanted))
        if worst > _SOLVER_GAP * size:
            raise ValueError(
                f"uh does not meet bcs: it is off by up to {worst:.3g}. Pass the conditions that "
                "it was solved with, or set the values with bc.set(uh.x.array)."
            )
        return gap if worst > 4 * np.finfo(float).eps * size else None

    @staticmethod
    def dofs_on(space: fem.FunctionSpace, facets: tuple[np.ndarray, ...], star: Star) -> np.ndarray:
        """Which dofs lie on any rank's facets, given as cells and local numbers."""
        return _shared_mask(star, _facet_dofs(space, facets))

    def _unexplained(self, constrained: np.ndarray) -> np.ndarray:
        return constrained & ~self.dofs_on(self._space, pairs_where(self.dirichlet), self._star)

    def _explain(self, masks: list[np.ndarray], constrained: np.ndarray) -> None:
        """Add the facets, interior ones too, that account for dofs on no Dirichlet facet yet."""
        unexplained = self._unexplained(constrained)
        if not unexplained.any():
            return
        cells = np.flatnonzero(unexplained[self._dofs].any(axis=1))
        dofs = self._dofs[cells][:, self._closures]
        for mask in masks:
            self.dirichlet[cells] |= mask[dofs].all(axis=2) & unexplained[dofs].any(axis=2)

    def _take(self, listed: np.ndarray, constrained: np.ndarray) -> None:
        facets = self._halo.facets
        marks = np.zeros(facets.count, dtype=np.int32)
        marks[listed] = 1
        facets.star.share(marks, MPI.MAX)
        self.dirichlet = marks[facets.cells[: self._halo.owned]] > 0
        if anywhere(
            self._comm, ~constrained[_facet_dofs(self._space, pairs_where(self.dirichlet))]
        ):
            raise ValueError(
                "dirichlet_facets has facets with dofs that bcs do not constrain: pass the facets "
                "that the conditions were made from."
            )


def _facet_dofs(space: fem.FunctionSpace, facets: tuple[np.ndarray, ...]) -> np.ndarray:
    closures = np.array(space.ufl_element().entity_closure_dofs[-2])
    return space.dofmap.list[facets[0][:, None], closures[facets[1]]]


def _shared_mask(star: Star, dofs: Any) -> np.ndarray:
    marks = np.zeros(star.roots + star.leaves, dtype=np.int32)
    marks[dofs] = 1
    star.share(marks, MPI.MAX)
    return marks > 0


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
