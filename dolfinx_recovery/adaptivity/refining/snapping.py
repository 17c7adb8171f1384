"""Move a refined mesh's boundary nodes onto the true shape, without inverting a cell."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.checks import describe
from dolfinx_recovery._base.collective import anywhere, together, warn
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.places import place_among
from dolfinx_recovery.adaptivity.refining.closures import Closures, exterior_facets
from dolfinx_recovery.adaptivity.refining.deforming import deform
from dolfinx_recovery.adaptivity.refining.transfer import rows_of, spread_tags

Projection = Callable[[np.ndarray], np.ndarray]
Snap = Projection | Mapping[int, Projection]

_ROUNDS = 100  # of alternating projections, for nodes where two shapes meet
_NOISE = 8 * np.finfo(float).eps


class Shape:
    """The true shape of some facets, as the argument ``snap`` gives it. All is collective.

    Args:
        snap: A projection for all exterior facets, or one for each of some facet tags.
        mesh: The first mesh.
        tags: Its tags. Those of later meshes start with the same ones.
    """

    def __init__(self, snap: Any, mesh: Mesh, tags: Sequence[MeshTags]) -> None:
        self._positions = [k for k, each in enumerate(tags) if each.dim == mesh.topology.dim - 1]
        with together(mesh.comm):
            self._projections = _projections(snap)
        if anywhere(mesh.comm, (keys := list(self._projections)) != mesh.comm.bcast(keys)):
            raise ValueError("the ranks differ in snap: pass the same on all.")
        for key in self._projections:
            if key is not None and not anywhere(mesh.comm, len(self._tagged(key, tags))):
                raise ValueError(
                    f"snap names the tag {key}, which no facet has: pass the facet tags in `tags`."
                )

    def fit(self, mesh: Mesh, tags: Sequence[MeshTags], functions: Sequence[fem.Function]) -> None:
        """Move the mesh's nodes. Other boundaries, tagged entities and jumps stay in place."""
        halo, dim, x = Halo(mesh, 0), mesh.topology.dim, mesh.geometry.x
        element, nodes = compat.coordinate_element(mesh), compat.geometry_dofmap(mesh)
        closures = Closures(halo, element, nodes, mesh.geometry.index_map())
        outside = exterior_facets(halo)
        sets = {
            key: closures.of(dim - 1, outside if key is None else self._tagged(key, tags))
            for key in self._projections
        }
        moves = self._projected(x, sets, closures) - x
        if element.degree > 1:  # edges follow their ends, so that straight ones stay straight
            linear = reference.lagrange(element.cell_type, 1).tabulate(0, element.points)[0, ..., 0]
            moves[nodes] = reference.tidy(linear) @ moves[nodes[:, : dim + 1]]
            moves = self._projected(x + moves, sets, closures) - x

        def held() -> np.ndarray:
            flags = closures.of(dim - 1, outside) | _between_regions(closures, tags, functions)
            for each in tags:
                flags |= each.dim < dim and closures.of(each.dim, each.indices)
            return flags

        target = x + moves
        deform(closures, moves, held)
        gaps = np.abs(x - target).max(axis=1) * np.any([np.zeros(len(x)), *sets.values()], axis=0)
        if anywhere(mesh.comm, gaps > _NOISE * np.abs(target).max(axis=1)):
            warn(
                f"snap would invert cells near {place_among(mesh, x, gaps)}, so nodes there stop "
                "short of the true shape. Check that snap returns the nearest point of the right "
                "boundary, or start from a finer mesh there."
            )

    def _tagged(self, key: int, tags: Sequence[MeshTags]) -> np.ndarray:
        found = [tags[k].indices[tags[k].values == key] for k in self._positions]
        return np.concatenate([np.empty(0, dtype=np.int32), *found])

    def _projected(
        self, x: np.ndarray, sets: Mapping[int | None, np.ndarray], closures: Closures
    ) -> np.ndarray:
        """The nodes, with those of each set on its shape. The owner of a node decides."""
        result, gdim, owned = x.copy(), closures.mesh.geometry.dim, closures.star.roots
        memberships = np.sum([np.zeros(len(x)), *sets.values()], axis=0)[:owned]
        pending = np.flatnonzero(memberships)
        with together(closures.mesh.comm):
            for _ in range(_ROUNDS):
                moved = np.zeros(owned, dtype=bool)
                for key, flags in sets.items():
                    if len(rows := pending[flags[pending]]):
                        old, new = result[rows], _call(self._projections[key], result[rows], key)
                        far = np.abs(new - old)[:, :gdim].max(axis=1) > _NOISE * np.abs(old).max(1)
                        result[rows[far], :gdim], moved[rows[far]] = new[far, :gdim], True
                if not len(pending := np.flatnonzero(moved & (memberships > 1))):
                    break
        closures.star.forward(result)
        return result


def _projections(snap: Any) -> dict[int | None, Projection]:
    if callable(snap):
        return {None: snap}
    if not isinstance(snap, Mapping):
        raise TypeError(
            f"snap must be a function of points, or a dict from facet tags to such functions, got "
            f"{describe(snap)}."
        )
    for key, function in snap.items():
        if not (isinstance(key, Integral) and callable(function)):
            raise TypeError(
                f"snap must map each facet tag, a whole number, to a function of points, got "
                f"{describe(function)} for {key!r}."
            )
    return {int(key): snap[key] for key in sorted(snap)}


def _call(projection: Projection, x: np.ndarray, key: int | None) -> np.ndarray:
    name = "snap" if key is None else f"snap[{key}]"
    result = projection(x.T.copy())
    if (found := np.asarray(result)).dtype.kind not in "fiu":
        raise TypeError(f"{name} must return an array of real coordinates, got {describe(result)}.")
    if found.shape != x.T.shape:
        raise ValueError(
            f"{name} must return points of the shape that it is given, {x.T.shape}, not "
            f"{found.shape}: a row each for x, y and z."
        )
    if len(bad := x[~np.isfinite(found).all(axis=0)]):
        raise ValueError(
            f"{name} returned NaN or infinite coordinates for the point {bad[0].tolist()}. To snap "
            "only a part of the boundary, pass {facet tag: function}."
        )
    return found.T


def _between_regions(
    closures: Closures, tags: Sequence[MeshTags], functions: Sequence[fem.Function]
) -> np.ndarray:
    """Whether each node has cells round it that differ in a tag or a piecewise constant."""
    halo = closures.halo
    columns: list[np.ndarray] = []
    for each in tags:
        if each.dim == halo.mesh.topology.dim:
            columns += spread_tags(each, halo)
    for function in functions:
        if (dofmap := function.function_space.dofmap).list.shape[1] == 1:
            columns += list(rows_of(function)[dofmap.list[:, 0]].T)
    flags = np.zeros(closures.count, dtype=bool)
    for column in columns:
        ends = np.full((closures.count, 2), -np.inf)
        values = np.outer(column[: halo.owned], [1.0, -1.0])[:, None]
        np.maximum.at(ends, closures.dofs[: halo.owned], values)
        closures.star.share(ends, MPI.MAX)
        flags |= ends.sum(axis=1) > 1e-12 * np.abs(ends[:, 0])
    return flags
