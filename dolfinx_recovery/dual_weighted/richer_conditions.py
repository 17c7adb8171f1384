"""The Dirichlet conditions in the richer space."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, together, total
from dolfinx_recovery._base.systems.fields import field_dofs, fields_of, interpolate_data
from dolfinx_recovery._base.systems.held_entities import held_facets, held_mask, named_facets
from dolfinx_recovery._base.systems.system import System
from dolfinx_recovery.dual_weighted.richer_space import RicherSpace


class Conditions(NamedTuple):
    """Vectors of the richer space.

    Attributes:
        held: Whether each dof is prescribed.
        values: The values at those that are.
    """

    held: np.ndarray
    values: np.ndarray


def richer_conditions(system: System, richer: RicherSpace, data: Any, listed: Any) -> Conditions:
    """Hold what the user's conditions hold, with their values or the exact ones. Collective.

    Args:
        system: The user's problem.
        richer: The richer space.
        data: The caller's ``dirichlet_data``.
        listed: The caller's ``dirichlet_facets``.
    """
    halo, function, vectors = richer.halo, richer.function(), []
    with together(system.comm):
        formulas = system.data_by_field(data)
    # For each dof, 1 if it is held, and 2 if it lies on a held facet.
    marks = np.zeros(len(function.x.array), dtype=np.int32)
    tagged = named_facets(halo, [form for form, _ in system.sides])
    targets = iter(fields_of(richer.space))
    for uh, bcs in zip(system.functions, system.bcs, strict=True):
        vectors.append(uh.x.array.copy())
        for bc in bcs:
            bc.set(vectors[-1])
        masks = [held_mask(halo, uh.function_space, bc) for bc in bcs]
        for field, target in zip(fields_of(uh.function_space), targets, strict=False):
            if masks and anywhere(system.comm, np.any(masks, axis=0)[field_dofs(field)]):
                _mark(richer, field, target, masks, tagged, listed, marks)
    richer.star.share(marks.reshape(-1, richer.space.dofmap.index_map_bs), MPI.MAX)

    values = richer.embed(vectors)
    for field, formula in zip(fields_of(function), formulas, strict=True):
        if formula is not None:
            wanted = interpolate_data(field, formula, marks == 2)[: richer.owned]
            values[wanted] = function.x.array[: richer.owned][wanted]
    if anywhere(system.comm, not np.isfinite(values).all()):
        raise ValueError("bcs or dirichlet_data hold NaN or infinite values: check them.")
    return Conditions(marks[: richer.owned] > 0, values)


def _mark(
    richer: RicherSpace,
    field: fem.FunctionSpace,
    target: fem.FunctionSpace,
    masks: list[np.ndarray],
    tagged: np.ndarray,
    listed: Any,
    marks: np.ndarray,
) -> None:
    """Mark the dofs of one field of the richer space."""
    halo = richer.halo
    poor, rich = (space.ufl_element().basix_element for space in (field, target))
    flags = np.any(masks, axis=0)[field_dofs(field)[: halo.owned]]
    cells = np.flatnonzero(flags.any(axis=(1, 2)))
    flags, dofs = flags[cells], field_dofs(target)[cells]
    if poor.discontinuous:
        marks[dofs[_held_in_cells(poor, rich, flags, total(halo.comm, len(cells)) == 1)]] = 1
        return

    def hold(where: np.ndarray, local: list[int], mark: int) -> None:
        rows, copies = np.nonzero(where)
        marks[dofs[rows[:, None], np.array(local, dtype=np.intp), copies[:, None]]] = mark

    for dim, entities in enumerate(poor.entity_dofs):
        for entity, own in enumerate(entities):
            if own:
                hold(flags[:, own].all(axis=1), rich.entity_dofs[dim][entity], 1)
    if listed is None:
        facets = held_facets(halo, field, masks, tagged)[cells]
    else:
        named = np.zeros(halo.facets.count, dtype=np.int32)
        named[np.asarray(listed, dtype=np.intp)] = 1
        halo.facets.star.share(named, MPI.MAX)
        closures = np.array(poor.entity_closure_dofs[-2], dtype=np.intp)
        facets = flags[:, closures].all(axis=2) & (named[halo.facets.cells[cells], None] > 0)
    hold(facets.all(axis=1) & flags.all(axis=1), rich.entity_dofs[-1][0], 1)
    for facet, local in enumerate(rich.entity_closure_dofs[-2]):
        hold(facets[:, facet], local, 2)


def _held_in_cells(poor: Any, rich: Any, flags: np.ndarray, is_pin: bool) -> np.ndarray:
    """The dofs of a DG field that the held ones determine. A pin stays one dof."""
    values = np.abs(poor.tabulate(0, rich.points)[0, :, :, 0])
    if is_pin and np.all(flags.sum(axis=1) <= 1):
        return np.eye(rich.dim)[:, values.argmax(axis=0)] @ flags > 0
    return values @ ~flags < 1e-10
