"""Find the facets at which the coefficients in an expression step, so that a field truly jumps."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.collective import anywhere, largest, reduce, warn
from dolfinx_recovery._base.expressions.symbolic import terminals
from dolfinx_recovery._base.mesh.across import Across
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery.recovery.raw.field_values import sample

_VARYING = (fem.Function, classes.SpatialCoordinate)
_INSET = 1e-8  # keeps samples on their own side of a condition along a facet
_LEAST = 1e-5  # the least relative jump that counts, well above what the inset causes
_CONTRAST = 8  # a step is this many times the jumps beside it; a sampled smooth function has none
_REACH = 3  # the layers within which a cell with such small jumps is looked for
_PHASES = 3  # a Function with no more values than this steps wherever it changes
_LARGE = 0.5  # a relative jump that deserves a warning even where it is no step


class Steps(NamedTuple):
    """What `find_steps` found.

    Attributes:
        cuts: Whether each facet of each owned cell is a step, or ``None`` if no rank has any.
        missed: Whether some coefficient has large jumps that no cut follows.
    """

    cuts: np.ndarray | None
    missed: bool


def steps_in_field(mesh: Mesh, expression: Any, warns: bool) -> np.ndarray | None:
    """The `Steps.cuts` of the DG0 coefficients and conditions in a field. Collective."""
    varying = [t for t in terminals(expression) if isinstance(t, _VARYING)]
    alone = len(varying) == 1  # then a DG0 Function is the field itself, whose jumps are error

    def is_data(function: fem.Function) -> bool:
        return not alone and _degree_if_broken(function) == 0

    cuts, missed = find_steps(mesh, expression, is_data)
    if missed and warns:
        warn(
            "a coefficient in the expression jumps inside cells, or too often for its steps to be "
            "told from a smooth change, and the recovered field smears those jumps. Make the mesh "
            "follow them, and pass the materials' cell tags as regions."
        )
    return cuts


def find_steps(mesh: Mesh, expression: Any, is_data: Callable[[fem.Function], bool]) -> Steps:
    """Where the conditions and the DG Functions in an expression step. Collective.

    Args:
        mesh: The mesh.
        expression: A UFL expression.
        is_data: Tells the Functions that are coefficients from those that are solutions.
    """
    functions = [
        f for f in extract_coefficients(expression) if _degree_if_broken(f) >= 0 and is_data(f)
    ]
    conditions = _conditions(expression, is_data)
    if not functions and not conditions:
        return Steps(None, False)
    across, cell = Across(Halo(mesh)), mesh.basix_cell()
    middle = basix.geometry(cell)[basix.topology(cell)[-2]].mean(axis=1)
    points = middle + _INSET * (basix.geometry(cell).mean(axis=0) - middle)
    cuts, missed = np.zeros_like(across.interior), False
    for coefficient in [*functions, *conditions]:
        sides = sample(mesh, coefficient, points)
        sides = (
            np.concatenate([sides.real, sides.imag], axis=2) if np.iscomplexobj(sides) else sides
        )
        sizes = np.broadcast_to(np.abs(sides).max(axis=(1, 2))[:, None], cuts.shape)
        jumps = np.abs(sides - across(sides)).max(axis=2) * across.interior
        sizes = np.maximum(sizes, across(sizes))
        found = jumps > _LEAST * sizes
        if isinstance(coefficient, fem.Function) and not _has_few_values(mesh.comm, sides):
            found &= jumps > _CONTRAST * _quiet_nearby(across, jumps)
            missed |= anywhere(mesh.comm, ~found & (jumps > _LARGE * largest(mesh.comm, sizes)))
        elif _is_piecewise_constant(coefficient):
            missed |= anywhere(mesh.comm, sides != sides[:, :1])
        cuts |= found
    return Steps(cuts if anywhere(mesh.comm, cuts) else None, missed)


def _degree_if_broken(function: fem.Function) -> int:
    """The degree of a Function in a DG space, and else -1."""
    element = function.ufl_element()
    if element.is_mixed or element.is_quadrature or not element.discontinuous:
        return -1
    return element.embedded_superdegree


def _conditions(expression: Any, is_data: Callable[[fem.Function], bool]) -> list[Any]:
    """For each condition on data, something that jumps where it makes the expression jump."""

    def is_given(part: Any) -> bool:
        return all(map(is_data, extract_coefficients(part)))

    found = []
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Conditional):
            condition = node.ufl_operands[0]
            if is_given(condition) and any(isinstance(t, _VARYING) for t in terminals(condition)):
                whole = is_given(node) and not node.ufl_free_indices
                found.append(node if whole else ufl.conditional(condition, 1, 0))
    return found


def _is_piecewise_constant(coefficient: Any) -> bool:
    if not isinstance(coefficient, classes.Conditional):
        return False
    return all(
        _is_piecewise_constant(branch)
        or not any(isinstance(t, _VARYING) for t in terminals(branch))
        for branch in coefficient.ufl_operands[1:]
    )


def _has_few_values(comm: MPI.Comm, sides: np.ndarray) -> bool:
    left = sides.reshape(-1, sides.shape[2]) @ np.sqrt(np.arange(2, 2 + sides.shape[2]))
    rounding = 1e-12 * largest(comm, np.abs(left))
    for _ in range(_PHASES):
        left = left[left > reduce(comm, left.min(initial=np.inf), MPI.MIN) + rounding]
    return not anywhere(comm, len(left))


def _quiet_nearby(across: Across, jumps: np.ndarray) -> np.ndarray:
    """For each facet, the least level of jumps that surrounds a nearby cell and leads to it."""
    level = np.broadcast_to(jumps.max(axis=1)[:, None], jumps.shape)
    for _ in range(_REACH):
        paths = np.where(across.interior, np.maximum(jumps, across(level)), np.inf)
        level = np.broadcast_to(np.minimum(level, paths).min(axis=1)[:, None], jumps.shape)
    return np.minimum(level, across(level))
