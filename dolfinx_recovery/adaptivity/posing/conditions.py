"""Dirichlet conditions as the entities that they hold, so that they can be made on a new mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.conditions.reading import read_facets
from dolfinx_recovery._base.conditions.surfaces import Surface
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of_dofs
from dolfinx_recovery.adaptivity.closures import Closures, count_entities, exterior_facets
from dolfinx_recovery.adaptivity.transfer import rows_of

_HELD = np.iinfo(np.int32).min  # a tag that `snap` will not name
_FLAT = 20.0  # degrees


class Condition(NamedTuple):
    """One of the user's conditions, or its part on some components.

    Attributes:
        name: What errors call it.
        components: Those that it holds.
        tags: The cells, facets, edges and vertices that it holds.
        value: A number for each component, or a Function of the solution's space.
    """

    name: str
    components: list[int]
    tags: tuple[MeshTags, ...]
    value: np.ndarray | fem.Function

    def blocks(self, closures: Closures) -> np.ndarray:
        """The dofs, or blocks of dofs, that it holds. Collective."""
        flags = [closures.of(each.dim, each.indices) for each in self.tags]
        return np.flatnonzero(np.any(flags, axis=0)).astype(np.int32)

    def imposed(self, space: fem.FunctionSpace, blocks: np.ndarray) -> list[fem.DirichletBC]:
        """DOLFINx's conditions on these blocks."""
        width, value = space.dofmap.bs, self.value
        if isinstance(value, fem.Function) and value.function_space is not space:
            # DOLFINx ignores a condition that is on an equal space but not on the form's own.
            values, value = (
                rows_of(value)[value.function_space.dofmap.list],
                real_function(space, "g"),
            )
            rows_of(value)[space.dofmap.list] = values
        if len(self.components) == width:
            if isinstance(value, fem.Function):
                return [fem.dirichletbc(value, blocks)]
            return [fem.dirichletbc(value.reshape(space.value_shape), blocks, space)]
        dofs = [(width * blocks + k, space.sub(k)) for k in self.components]
        if isinstance(value, fem.Function):
            return [fem.dirichletbc(value, [rows, rows], part) for rows, part in dofs]
        return [fem.dirichletbc(np.array(x), *pair) for x, pair in zip(value, dofs, strict=True)]


def closures_of(space: fem.FunctionSpace, halo: Halo) -> Closures:
    """Of a Lagrange space's dofs, or blocks of dofs. Collective."""
    dofmap = space.dofmap
    return Closures(halo, space.ufl_element().basix_element, dofmap.list, dofmap.index_map)


def interpolated(data: Any, space: fem.FunctionSpace, closures: Closures, blocks: Any) -> Any:
    """A Function with an expression's values at some blocks, where alone it may be defined."""
    function, wanted = real_function(space, "dirichlet_data"), np.zeros(closures.count, dtype=bool)
    wanted[blocks] = True
    cells = np.flatnonzero(wanted[closures.dofs[: closures.halo.owned]].any(axis=1))
    values = np.full((closures.count, space.dofmap.bs), -np.inf)
    sampler = Sampler(space.mesh, data, closures.element.points)
    values[closures.dofs[cells]] = sampler(cells.astype(np.int32))
    closures.star.share(values, MPI.MAX)
    function.x.array.reshape(values.shape)[wanted] = values[wanted]
    return function


def read_conditions(
    space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], halo: Halo, tagged: np.ndarray
) -> list[Condition]:
    """What the conditions hold, in their order. Collective.

    Args:
        space: The solution's space.
        bcs: Conditions on it, or on its components.
        halo: The mesh's halo, of depth 1.
        tagged: Whether the form has a term of its own on each facet.

    Raises:
        NotImplementedError: If the dofs do not show what is meant between them.
    """
    closures, geometry, width = closures_of(space, halo), Geometry(space.mesh), space.dofmap.bs
    dofs = [bc.dof_indices()[0] for bc in bcs]
    parts: list[dict[int, dict[int, np.ndarray]]] = [{} for _ in bcs]
    for k in range(width if bcs else 0):
        masks = [closures.shared(rows[rows % width == k] // width) for rows in dofs]
        firm = _firm_facets(space, closures, geometry, masks, tagged)
        shares = np.array([closures.counts(geometry.dim - 1, mask) for mask in masks])
        # People may give the dofs between two faces to only one of the two conditions.
        main = len(masks) - 1 - shares[::-1].argmax(axis=0)
        for number, mask in enumerate(masks):
            if anywhere(halo.comm, mask):
                facets = firm & ((shares[number] == 1) | (main == number))
                parts[number][k] = _held_entities(space, closures, mask, facets, number)

    combined = real_function(space, "boundary values")
    for bc in bcs:
        bc.set(combined.x.array)
    conditions = []
    for number, (bc, by_component) in enumerate(zip(bcs, parts, strict=True)):
        values = combined.copy()
        bc.set(values.x.array)
        values.x.scatter_forward()
        for components, entities in _grouped(by_component, halo.comm):
            tags = [meshtags(space.mesh, d, np.flatnonzero(f), _HELD) for d, f in entities.items()]
            value = _simplest(values, dofs[number], components)
            conditions.append(Condition(f"bcs[{number}]", components, tuple(tags), value))
    return conditions


def _firm_facets(
    space: fem.FunctionSpace,
    closures: Closures,
    geometry: Geometry,
    masks: list[np.ndarray],
    tagged: np.ndarray,
) -> np.ndarray:
    """Whether each facet is held. A bound can serve two readings, but a finer mesh only one."""
    halo, star, dim = closures.halo, closures.star, geometry.dim - 1
    reading, facets = read_facets(halo, geometry, space, star, masks, tagged), halo.facets.cells
    outside, doubtful = pairs_where(halo.neighbours[: halo.owned] < 0), reading.guessed
    firm = reading.firm.copy()
    either = (reading.possible & ~firm)[outside] & ~tagged[facets[outside]]
    if anywhere(halo.comm, either):
        surface = Surface(halo, geometry, space, star, outside, interior=False)
        whole = np.any([mask[surface.dofs].all(axis=1) for mask in masks], axis=0)
        # Such a facet goes with the face that it lies in. One that is a face by itself is free if
        # its dofs come from the conditions of its neighbours.
        in_free, in_held = (
            surface.continues(~reading.possible[outside], _FLAT),
            reading.adjoining[outside],
        )
        firm[outside] |= either & in_held & ~in_free & whole
        either &= ~firm[outside] & (in_held | whole & ~in_free)
        doubtful = np.concatenate([doubtful, surface.dofs[either].ravel()])
    _refuse_doubt(space, doubtful, "facets")
    marks = np.zeros(count_entities(space.mesh, dim), dtype=np.int32)
    marks[facets[: halo.owned][firm]] = 1
    halo.ghosts(space.mesh.topology.index_map(dim)).share(marks, MPI.MAX)
    return marks > 0


def _held_entities(
    space: fem.FunctionSpace, closures: Closures, mask: np.ndarray, facets: np.ndarray, number: int
) -> dict[int, np.ndarray]:
    """For each dimension in which a condition holds any entity, whether it holds each."""
    mesh, dim = space.mesh, space.mesh.topology.dim
    cells, inner = _held_cells(space, closures, mask)
    held = {dim: cells, dim - 1: facets & ~inner}
    left = mask & ~closures.of(dim, held[dim]) & ~closures.of(dim - 1, held[dim - 1])
    for lower in range(dim - 2, -1, -1):
        if anywhere(mesh.comm, left):
            # An edge without a dof of its own is held only if nothing else explains its ends.
            own = closures.element.entity_dofs[lower][0]
            held[lower] = closures.counts(lower, mask if own else left) == 1
            held[lower] &= closures.counts(lower, left) > 0
            left &= ~closures.of(lower, held[lower])
    if anywhere(mesh.comm, left):
        raise NotImplementedError(
            f"bcs[{number}] cannot be carried: it holds a dof at "
            f"{place_of_dofs(space, np.flatnonzero(left))}, but not the whole facet, edge or cell "
            "that has it. Pin a vertex of the mesh."
        )
    return {d: flags for d, flags in held.items() if anywhere(mesh.comm, flags)}


def _held_cells(
    space: fem.FunctionSpace, closures: Closures, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each cell lies in a body that is held throughout, and whether each facet does."""
    mesh, halo, dofs, dim = closures.mesh, closures.halo, closures.dofs, closures.mesh.topology.dim
    whole, sides = closures.counts(dim, mask) == 1, cell_entities(mesh, dim - 1)
    cells, inner = np.zeros(len(whole), dtype=bool), np.zeros(count_entities(mesh, dim - 1), "i4")
    if not anywhere(mesh.comm, whole):
        return cells, inner > 0
    buried, star = ~closures.of(dim, ~whole), halo.ghosts(mesh.topology.index_map(dim - 1))
    more = whole & (buried & ~closures.of(dim - 1, exterior_facets(halo)))[dofs].any(axis=1)
    while anywhere(mesh.comm, more):
        cells |= more
        inner[sides[more]] = 1
        star.share(inner, MPI.MAX)
        more = whole & ~cells & inner[sides].any(axis=1)
    # A cell that would fill a notch in the body has only dofs that the body has anyway.
    sure = closures.of(dim, cells & buried[dofs].any(axis=1))
    _refuse_doubt(space, dofs[cells & sure[dofs].all(axis=1) & ~buried[dofs].any(axis=1)], "cells")
    return cells, inner > 0


def _refuse_doubt(space: fem.FunctionSpace, dofs: np.ndarray, what: str) -> None:
    if anywhere(space.mesh.comm, dofs.size):
        raise NotImplementedError(
            f"bcs cannot be carried: their dofs do not show whether the {what} at "
            f"{place_of_dofs(space, dofs.ravel())} are held or free. Start from a mesh that is "
            "finer there, use degree 2, or write the problem as a function of the mesh for adapt."
        )


def _grouped(
    by_component: dict[int, dict[int, np.ndarray]], comm: MPI.Comm
) -> list[tuple[list[int], dict[int, np.ndarray]]]:
    """All components as one, if they hold the same entities."""
    first = next(iter(by_component.values()), {})
    differ = [
        held.keys() != first.keys() or any((held[d] != first[d]).any() for d in held)
        for held in by_component.values()
    ]
    if anywhere(comm, differ) or not by_component:
        return [([k], held) for k, held in by_component.items()]
    return [(list(by_component), first)]


def _simplest(values: fem.Function, dofs: np.ndarray, components: list[int]) -> Any:
    """A number for each component, if that is all that a Function has at these dofs."""
    comm, width = values.function_space.mesh.comm, values.function_space.dofmap.bs
    columns = [values.x.array[dofs[dofs % width == k]] for k in components]
    high, low = ([s * largest(comm, s * column, -np.inf) for column in columns] for s in (1, -1))
    return np.array(high) if high == low else values
