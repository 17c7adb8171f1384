"""Tell the residual of another problem from that of an inexact solve.

A load that the form lacks, a tie between dofs or a forgotten condition leaves a residual on a few
dofs, on a surface, or on the boundary, and next to none elsewhere. A solver leaves one that fades
gradually. docs/guaranteed.md states the rule and its limits.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import largest, reduce, total
from dolfinx_recovery._base.conditions.surfaces import shared_mask
from dolfinx_recovery._base.mesh.places import place_of_dofs
from dolfinx_recovery._base.mesh.star import Star

OTHER_PROBLEM = (
    "uh solves another problem: it meets the equations except {where}, most of all at {place}. "
    "Likely causes are a point load added to the assembled vector, periodic or tied dofs, or a "
    "Dirichlet condition that is missing from bcs."
)
ALGEBRAIC = (
    "most of the error is algebraic: uh is far from solving the equation with these bcs. Pass all "
    "the Dirichlet conditions, or tighten the solver's tolerance."
)
ROUNDING = 1e-13  # of a residual, as a share of the diagonal times the solution's size
SIGNIFICANT = 1e3 * ROUNDING

# In powers of two: the gap between a stray residual and the rest, and the fall within a few dofs
# that serves instead.
_GAP, _FALL, _LEVELS = 7, 10, 64


@dataclass(frozen=True)
class StrayLoad:
    """A residual that no solver would leave.

    Attributes:
        nodes: The owned dofs, or blocks of dofs, that carry it.
        balanced: Whether its parts cancel, or the residual elsewhere could cancel them.
        reason: The sentence for the user.
    """

    nodes: np.ndarray
    balanced: bool
    reason: str


def find_stray_load(
    solution: fem.Function,
    star: Star,
    residual: np.ndarray,
    diagonal: np.ndarray,
    constrained: np.ndarray,
    boundary: np.ndarray,
) -> StrayLoad | None:
    """Look for a residual that stands out from a solved rest. Collective.

    Args:
        solution: A Lagrange Function, which may have blocks, with ghosts that are up to date.
        star: Links its blocks to their owners.
        residual: At each owned dof, with the form's own quadrature.
        diagonal: For each owned block, about the matrix's diagonal.
        constrained: Whether each dof is, ghosts included.
        boundary: Whether each block lies on a natural facet.
    """
    space = solution.function_space
    mesh, owned, block = space.mesh, star.roots, space.dofmap.bs
    comm, dim, held = mesh.comm, mesh.topology.dim, constrained.reshape(-1, block)
    forces = np.where(held[:owned], 0, residual.reshape(-1, block))
    free, amounts = ~held[:owned].all(axis=1), np.abs(forces).max(axis=1)
    noise = diagonal * largest(comm, np.abs(solution.x.array))
    sizes = free * np.maximum(amounts, ROUNDING * noise) / np.sqrt(diagonal)
    top = largest(comm, sizes[amounts > SIGNIFICANT * noise])
    if top == 0:
        return None

    inner = free & ~boundary[:owned]
    levels = -np.log2(np.clip(sizes[inner] / top, 2.0 ** (1 - _LEVELS), 1))
    above = np.cumsum([0, *reduce(comm, np.bincount(levels.astype(int), minlength=_LEVELS))])
    cell_nodes = space.dofmap.list[: mesh.topology.index_map(dim).size_local]
    # Smoothers that go by colours leave a residual on a quarter of the dofs or more.
    thin = min(above[-1] / 5, 8 * above[-1] ** (1 - 1 / dim))
    gaps = np.flatnonzero(above[_GAP:] == above[:-_GAP])
    if len(gaps) and above[gaps[0]] <= thin:
        level = gaps[0] + _GAP // 2
    elif above[_FALL] <= min(thin, 4 * cell_nodes.shape[1]):
        level = _FALL
    else:
        return None

    stray = sizes > top * 2.0**-level
    if rest := largest(comm, sizes[inner & ~stray]):  # on the boundary it may fade, as a flux does
        stray |= sizes > rest * 2.0**_GAP
    weights, moves = stray * sizes**2, amounts / diagonal
    # A smooth error stands out too, at Robin facets and stiff inclusions. But then its residual
    # elsewhere, which is small and wide, adds up to as large a move of the solution.
    count, outer = reduce(comm, [stray.sum(), np.sum(stray & ~inner)])
    across = max(outer, 1) ** (1 / max(dim - 1, 1))
    own = total(comm, np.where(inner, moves, moves / across)[stray])
    if own <= (10 if count > cell_nodes.shape[1] else 3) * total(comm, moves[~stray]):
        return None
    if _is_unfinished(solution, star, cell_nodes, weights, free, held.any(axis=1), boundary):
        return None
    net = np.abs(reduce(comm, forces[stray].sum(axis=0))).max()
    balanced = net <= total(comm, amounts[stray]) / 2 + 5 * total(comm, amounts[~stray])
    nodes = np.flatnonzero(stray)
    where = "at one dof" if count == 1 else f"at {count:,.0f} dofs"
    where += "" if outer < count else " on the boundary"
    place = place_of_dofs(space, nodes, amounts[nodes])
    return StrayLoad(nodes, bool(balanced), OTHER_PROBLEM.format(where=where, place=place))


def _is_unfinished(
    solution: fem.Function,
    star: Star,
    cell_nodes: np.ndarray,
    weights: np.ndarray,
    free: np.ndarray,
    held: np.ndarray,
    boundary: np.ndarray,
) -> bool:
    """Whether a residual with these squared sizes is confined because the solve has only begun."""
    comm, owned = solution.function_space.mesh.comm, star.roots
    nodal = solution.x.array.reshape(len(held), solution.function_space.dofmap.bs)
    values = nodal[cell_nodes]
    heights, stray = np.abs(values).max(axis=(1, 2)), star.extend((weights > 0).astype("i4")) > 0
    count, weight = total(comm, stray[:owned]), total(comm, weights)

    def on(cells: np.ndarray) -> np.ndarray:
        return shared_mask(star, cell_nodes[cells])

    def touching(nodes: np.ndarray) -> np.ndarray:
        return nodes[cell_nodes].any(axis=1)

    # A constant, such as the initial guess, meets the equations wherever there is no load.
    varying = on(np.ptp(values, axis=1).max(axis=1) > ROUNDING * heights)
    if total(comm, (varying & ~stray)[:owned] & free) < max(count / 8, 1):
        return True
    # Each step of a Krylov method reaches one cell further, and the residual can ride its front.
    # A weak load may have stirred what lies ahead of a wide front, but the peak lies behind it.
    many, nodal = count > cell_nodes.shape[1], np.abs(nodal).max(axis=1)
    wide = many and total(comm, weights[boundary[:owned]]) < weight / 2
    wide = wide and largest(comm, nodal[stray]) < 0.9 * largest(comm, nodal)
    low = wide * largest(comm, heights[touching(stray)]) / 16
    ahead = (heights <= low) & touching(~(stray | held | boundary))
    for _ in range(1 + wide):
        ahead = touching(on(ahead))
    if total(comm, weights[on(ahead)[:owned]]) > weight / 2:
        return True
    # Boundary values that were set after the solve leave a residual in the layer next to them.
    in_layer = total(comm, weights[on(touching(held))[:owned]])
    return many and in_layer > 0.99 * weight
