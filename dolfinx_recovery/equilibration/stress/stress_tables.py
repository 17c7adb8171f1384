"""The reference tables of the balanced stress, for one cell type and degree."""

import functools
import math
from typing import Any

import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.reference import tidy
from dolfinx_recovery._base.solvers.cell_system import CellBasis
from dolfinx_recovery.equilibration.reference_tables import tables_for
from dolfinx_recovery.equilibration.stress.split_element import lifting, mode_count, split_cell


class StressTables:
    """Everything about the balanced stress that does not depend on the mesh.

    A facet's *traction* is ``(moments, dim)``. Its first ``dim`` moments are those against the hat
    functions. The others are those of its part that is orthogonal to the hat functions, against
    the other tests of `Tables`. So the hat moments alone give the force and the torque.

    Args:
        cell: A triangle or a tetrahedron.
        degree: The degree of the displacement, and of the tractions.
        load_degree: The degree to which the stress balances the load, at least ``degree - 1``.
        varying: Whether the raw stress has the degree ``degree``, and not one less.

    Attributes:
        rows: The tables with which each row of the stress is balanced as a flux.
        from_moments: The matrix from a facet's moments against all those tests to its traction.
        arrays: The tables that kernels take, by parameter name.
        sizes: The constants that they are compiled with.
    """

    def __init__(self, cell: CellType, degree: int, load_degree: int, varying: bool) -> None:
        self.cell, self.degree, self.load_degree = cell, degree, load_degree
        self.rows = rows = tables_for(cell, degree, "RT", varying)
        split, lift = split_cell(cell), lifting(cell, degree)
        dim, (entries, pieces, modes, bubbles) = split.dim, lift.bubbles.shape

        hats = np.arange(rows.facet_tests.shape[1]) < dim
        to_tractions = rows.facet_tests * (hats[:, None] == hats)
        self.from_moments = tidy(to_tractions[0] @ np.linalg.inv(rows.facet_tests[0]))
        to_modes = np.linalg.inv(to_tractions)
        lifted = np.einsum("spafmi,fmj->spafji", lift.of_tractions, to_modes)
        table = np.concatenate([lifted.reshape(entries, pieces, modes, -1), lift.bubbles], axis=3)
        shared = table.shape[3] - bubbles
        basis = CellBasis(tidy(table.reshape(entries, pieces * modes, -1)), bubbles, shared, shared)

        # Each mode gets the least degree that can lift it: no bubble cancels the higher ones.
        loads = np.zeros_like(lifting(cell, load_degree + 1).of_loads)
        for lifted_degree in range(load_degree + 1, degree - 1, -1):
            part = lifting(cell, lifted_degree).of_loads
            loads[..., : part.shape[4]] = 0
            loads[:, :, : part.shape[2], :, : part.shape[4]] = part
        element = reference.lagrange(cell, degree)
        nodal = reference.orthonormal(cell, degree, element.points).T
        wrenches = np.einsum("rfmi,fmj->rfji", split.traction_wrenches(degree), to_modes)
        tables = {
            "regular": split.frame,
            "of_loads": loads[:, :, :modes],
            "of_loads_above": loads[:, :, modes:],
            "of_raw": split.piecewise(degree, rows.raw_degree),
            "to_nodes": nodal @ split.piecewise(degree, degree).reshape(-1, modes).T,
            "raw_to_nodes": nodal[:, : mode_count(dim, rows.raw_degree)],
            "carriers": split.carriers,
            "traction_wrenches": wrenches,
            "load_wrenches": split.load_wrenches(load_degree),
        }
        self.arrays: dict[str, Any] = (
            basis.tables
            | _linear_tables(cell)
            | {name: tidy(table) for name, table in tables.items()}
            | {
                "moment_slots": rows.arrays["moment_slots"],
                "raw_modes": mode_count(dim, rows.raw_degree),
                "load_modes": loads.shape[4],
                "modes_above": pieces * (loads.shape[2] - modes),
            }
        )
        self.sizes = {
            "DIM": dim,
            "MOMENTS": len(hats),
            "NODES": modes,
            "INNER": bubbles,
            "MOST_LOADS": mode_count(dim, degree + 1),
            "MOST_ABOVE": pieces * (mode_count(dim, degree + 2) - modes),
        }


def _linear_tables(cell: CellType) -> dict[str, np.ndarray]:
    """The lifting of degree 1 from nodal tractions to nodal stresses, as in linear_stress.h."""
    split, dim = split_cell(cell), split_cell(cell).dim
    moments = tables_for(cell, 1, "RT", False).facet_tests
    to_modes = np.linalg.inv(moments) @ np.linalg.inv((dim + 1) * np.eye(dim) - 1)
    to_nodes = reference.orthonormal(cell, 1, split.corners) / math.sqrt(math.factorial(dim + 2))
    table = np.einsum("an,spafmi,fmj->pnsfji", to_nodes, lifting(cell, 1).of_tractions, to_modes)
    # Node v of piece p is vertex v, or the centre if v is p. Each vertex has the other facets.
    v, f = np.nonzero(~np.eye(dim + 1, dtype=bool))
    table = table[:, :, :, f, v - (v > f)].reshape(*table.shape[:3], dim + 1, dim * dim)
    return {"at_vertices": tidy(table[f, v, :, v]), "at_centre": tidy(table[0, 0])}


@functools.cache
def stress_tables(cell: CellType, degree: int, load_degree: int, varying: bool) -> StressTables:
    """The one instance of the tables."""
    return StressTables(cell, degree, load_degree, varying)
