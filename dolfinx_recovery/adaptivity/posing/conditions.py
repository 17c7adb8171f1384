"""Dirichlet conditions as the entities that they hold, so that they can be made on a new mesh."""

import itertools
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.conditions.dirichlet_facets import read_facets
from dolfinx_recovery._base.conditions.surfaces import Surface
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.mesh.places import place_of_dofs
from dolfinx_recovery._base.systems.fields import field_dofs, fields_of, interpolate_data
from dolfinx_recovery._base.systems.held_entities import held_facets, held_mask, named_facets
from dolfinx_recovery._base.systems.system import System
from dolfinx_recovery.adaptivity.posing.carrying import as_nodal, copy_into, on_its_own
from dolfinx_recovery.adaptivity.refining.closures import Closures, count_entities, exterior_facets

_HELD = np.iinfo(np.int32).min  # a tag that `snap` will not name
_FLAT = 20.0  # degrees


class Condition(NamedTuple):
    """One of the user's conditions, or its part on some components of one field.

    Attributes:
        name: What errors call it.
        field: The number of that field.
        components: Those that it holds.
        tags: The cells, facets, edges and vertices that it holds.
        value: A number for each component, or a Function as `as_nodal` gives it.
    """

    name: str
    field: int
    components: list[int]
    tags: tuple[MeshTags, ...]
    value: np.ndarray | fem.Function

    def blocks(self, closures: Closures) -> np.ndarray:
        """The dofs, or blocks of dofs, that it holds. Collective."""
        flags = [closures.of(each.dim, each.indices) for each in self.tags]
        return np.flatnonzero(np.any(flags, axis=0)).astype(np.int32)

    def imposed(self, uh: fem.Function, halo: Halo, data: Any) -> list[fem.DirichletBC]:
        """DOLFINx's conditions for a solution, with the values of ``data`` if any. Collective."""
        whole, values = uh.function_space, fem.Function(uh.function_space, dtype=uh.x.array.dtype)
        field = fields_of(values)[self.field]
        own = whole if field is values else fem.functionspace(whole.mesh, field.ufl_element())
        held = np.zeros(len(uh.x.array), dtype=bool)
        blocks = np.isin(own.dofmap.list, self.blocks(closures_of(own, halo)))
        dofs = field_dofs(field.function_space)[blocks][:, self.components]
        held[dofs] = True
        if data is not None and any(t.dim >= whole.mesh.topology.dim - 1 for t in self.tags):
            interpolate_data(field, data, held)
        elif isinstance(self.value, fem.Function):
            copy_into(field, self.value)
        else:
            values.x.array[dofs] = self.value
        values.x.scatter_forward()
        width, dofs = whole.dofmap.bs, np.unique(dofs)
        if len(self.components) == width or width == 1:
            return [fem.dirichletbc(values, dofs[::width] // width)]
        rows = [(dofs[dofs % width == k], whole.sub(k)) for k in self.components]
        return [fem.dirichletbc(values, [each, each], part) for each, part in rows]


def closures_of(space: fem.FunctionSpace, halo: Halo) -> Closures:
    """Of the dofs, or blocks of dofs, of a space that is not mixed. Collective."""
    dofmap = space.dofmap
    return Closures(halo, space.ufl_element().basix_element, dofmap.list, dofmap.index_map)


def read_conditions(system: System, scalar: type) -> list[Condition]:
    """What the user's conditions hold, for one field after another, in their order. Collective.

    Raises:
        NotImplementedError: If the dofs do not show what is meant between them.
    """
    halo, conditions, numbers = Halo(system.mesh), [], itertools.count()
    tagged = named_facets(halo, [form for form, _ in system.sides])
    for uh, bcs in zip(system.functions, system.bcs, strict=True):
        masks = [held_mask(halo, uh.function_space, bc) for bc in bcs]
        combined, vectors = np.zeros_like(uh.x.array), []
        for bc in bcs:
            bc.set(combined)
        for bc in bcs:
            bc.set(values := combined.copy())
            halo.ghosts(uh.function_space.dofmap.index_map).forward(
                values.view(np.float64).reshape(-1, uh.x.block_size * values.itemsize // 8)
            )
            vectors.append(values if scalar == np.complex128 else values.real)
        for field, number in zip(fields_of(uh.function_space), numbers, strict=False):
            given = [
                _Given(system.name_of(bc), on_its_own(field, values), on_its_own(field, 1.0 * mask))
                for bc, mask, values in zip(bcs, masks, vectors, strict=True)
                if anywhere(halo.comm, mask[field_dofs(field)])
            ]
            conditions += _read_field(number, given, halo, tagged) if given else []
    return conditions


class _Given(NamedTuple):
    """A condition on one field, as Functions: its values, and one where it holds a dof."""

    name: str
    values: fem.Function
    held: fem.Function


def _read_field(field: int, given: list[_Given], halo: Halo, tagged: np.ndarray) -> list[Condition]:
    space = given[0].held.function_space
    if space.ufl_element().discontinuous:
        raise NotImplementedError(
            f"{given[0].name} holds dofs of a DG field, which cannot be carried: impose values "
            "weakly, and leave a pressure's level free, which gives it the mean zero."
        )
    closures, geometry, width = closures_of(space, halo), Geometry(space.mesh), space.dofmap.bs
    dofs = [np.flatnonzero(each.held.x.array) for each in given]
    parts: list[dict[int, dict[int, np.ndarray]]] = [{} for _ in given]
    for k in range(width):
        masks = [closures.shared(rows[rows % width == k] // width) for rows in dofs]
        firm = _firm_facets(space, closures, geometry, masks, tagged)
        shares = np.array([closures.counts(geometry.dim - 1, mask) for mask in masks])
        # People may give the dofs between two faces to only one of the two conditions.
        main = len(masks) - 1 - shares[::-1].argmax(axis=0)
        for number, mask in enumerate(masks):
            if anywhere(halo.comm, mask):
                facets = firm & ((shares[number] == 1) | (main == number))
                name = given[number].name
                parts[number][k] = _held_entities(space, closures, mask, facets, name)

    conditions = []
    for (name, values, _), rows, by_component in zip(given, dofs, parts, strict=True):
        for components, entities in _grouped(by_component, halo.comm):
            tags = [meshtags(space.mesh, d, np.flatnonzero(f), _HELD) for d, f in entities.items()]
            value = _simplest(values, rows, components)
            conditions.append(Condition(name, field, components, tuple(tags), value))
    return conditions


def _firm_facets(
    space: fem.FunctionSpace,
    closures: Closures,
    geometry: Geometry,
    masks: list[np.ndarray],
    tagged: np.ndarray,
) -> np.ndarray:
    """Whether each facet is held. A bound can serve two readings, but a finer mesh only one."""
    halo, star = closures.halo, closures.star
    if space.ufl_element().element_family != basix.ElementFamily.P:
        unrolled = [np.repeat(mask, space.dofmap.bs) for mask in masks]
        return _of_the_mesh(halo, held_facets(halo, space, unrolled, tagged)[:, :, 0])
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
    return _of_the_mesh(halo, firm)


def _of_the_mesh(halo: Halo, flags: np.ndarray) -> np.ndarray:
    """A flag for each facet of the mesh, given those of the owned cells' facets."""
    dim = halo.mesh.topology.dim - 1
    marks = np.zeros(count_entities(halo.mesh, dim), dtype=np.int32)
    marks[halo.facets.cells[: halo.owned][flags]] = 1
    halo.ghosts(halo.mesh.topology.index_map(dim)).share(marks, MPI.MAX)
    return marks > 0


def _held_entities(
    space: fem.FunctionSpace, closures: Closures, mask: np.ndarray, facets: np.ndarray, name: str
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
            f"{name} cannot be carried: it holds a dof at "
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
    numbers = values.x.array[:, None].view(np.float64)  # a complex one is two real ones
    columns = [numbers[dofs[dofs % width == k]] for k in components]
    high, low = (
        s * reduce(comm, [(s * c).max(axis=0, initial=-np.inf) for c in columns], MPI.MAX)
        for s in (1, -1)
    )
    nodal = values.ufl_element().element_family == basix.ElementFamily.P
    if np.array_equal(high, low) and (nodal or not high.any()):
        return high.view(values.x.array.dtype)[:, 0]
    return as_nodal(values)
