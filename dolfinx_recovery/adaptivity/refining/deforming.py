"""Move the nodes of a mesh of simplices as far as its cells allow."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.forms.bernstein import controls_for
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import chunks_of
from dolfinx_recovery._base.solvers.assembled import assembled_solver, direct_options
from dolfinx_recovery.adaptivity.refining.closures import Closures

# Shares of a cell's least det J that a move leaves.
_GOOD = 0.3  # below this, the nodes round it give way
_VALID = 0.02  # below this, the move is cut short

_RINGS = (1, 2, 4, 8, 16, 32)  # of cells that give way, on each attempt
_HALVINGS = 8


def deform(closures: Closures, moves: np.ndarray, find_held: Callable[[], np.ndarray]) -> None:
    """Move the mesh's nodes in place, so that det J keeps its sign. Collective.

    Where cells would be squeezed, as in a boundary layer, the nodes near them move along. Where
    that does not help, the moves are shortened.

    Args:
        closures: Of the geometry's nodes.
        moves: A row for each node.
        find_held: Returns whether each node must not make way for others. Collective.
    """
    comm, shares = closures.mesh.comm, _volume_shares(closures, moves)
    if anywhere(comm, shares < _GOOD):
        moves, shares = _eased(closures, moves, shares, find_held())
    scales = np.ones(closures.count)
    while anywhere(comm, shares < _VALID):
        scales[closures.shared(closures.dofs[np.flatnonzero(shares < _VALID)])] /= 2
        scales[scales < 0.5**_HALVINGS] = 0
        shares = _volume_shares(closures, scales[:, None] * moves)
    closures.mesh.geometry.x[:] += scales[:, None] * moves


def _volume_shares(closures: Closures, moves: np.ndarray) -> np.ndarray:
    """For each owned cell, a lower bound of det J after the move, over that before it."""
    element, dim = closures.element, closures.mesh.topology.dim
    controls = controls_for(element.cell_type, dim * (element.degree - 1))
    slopes = element.tabulate(1, controls.points)[1:, :, :, 0].transpose(1, 0, 2)
    nodes = closures.dofs[: closures.halo.owned]
    shares = np.ones(len(nodes))
    for cells in chunks_of(np.flatnonzero(moves.any(axis=1)[nodes].any(axis=1)), 9 * len(slopes)):
        x = closures.mesh.geometry.x[nodes[cells]]
        x -= x[:, :1]
        # Against the straight cell, which gives det J a sign, on surfaces too.
        inverse, least = np.linalg.pinv(x[:, 1 : dim + 1]), []
        for points in (x, x + moves[nodes[cells]]):
            volumes = np.linalg.det(slopes @ (points @ inverse)[:, None])
            least.append(controls(volumes[..., None]).min(axis=(1, 2)))
        before, after = least
        # A cell that came in without a proven sign may not get worse.
        shares[cells] = np.divide(after, before, out=1.0 * (after >= before), where=before > 0)
    return shares


def _eased(
    closures: Closures, moves: np.ndarray, shares: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best moves, with their shares, of harmonic extensions to ever more cells."""
    comm, nodes = closures.mesh.comm, closures.dofs[: closures.halo.owned]
    near, stiffness = np.zeros(closures.count, dtype=bool), np.ones(len(nodes))
    best, score = (moves, shares), _faults(comm, shares)
    for rings in _RINGS:
        stiffness[shares < _GOOD] *= 3
        near |= closures.shared(nodes[shares < _GOOD])
        for _ in range(rings):
            near = closures.shared(nodes[near[nodes].any(axis=1)])
        if not anywhere(comm, near & ~held):
            continue
        trial = _harmonic(closures, moves, near & ~held, stiffness)
        shares = _volume_shares(closures, trial)
        if (faults := _faults(comm, shares)) < score:
            best, score = (trial, shares), faults
        elif not score[0]:  # all cells are valid, and more rings no longer help
            break
        if not any(score):
            break
    return best


def _faults(comm: MPI.Comm, shares: np.ndarray) -> tuple[float, float]:
    return total(comm, shares < _VALID), total(comm, shares < _GOOD)


def _harmonic(
    closures: Closures, moves: np.ndarray, free: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """Moves of the free nodes that solve Laplace's equation. Thin cells then move as one."""
    mesh, element, star = closures.mesh, closures.element, closures.star
    cells = np.flatnonzero(free[closures.dofs[: len(stiffness)]].any(axis=1))
    nodes, dim = closures.dofs[cells], mesh.topology.dim
    rule = reference.quadrature(element.cell_type, 2 * element.degree - 2)
    slopes = element.tabulate(1, rule.points)[1:, :, :, 0]
    products = np.einsum("q,aqi,bqj->abij", rule.weights, slopes, slopes)
    edges = mesh.geometry.x[nodes[:, 1 : dim + 1]] - mesh.geometry.x[nodes[:, :1]]
    metric = edges @ edges.transpose(0, 2, 1)
    weights = stiffness[cells] * np.sqrt(np.linalg.det(metric))
    matrices = np.tensordot(weights[:, None, None] * np.linalg.inv(metric), products, 2)

    result, loads = np.where(free[:, None], 0, moves), np.zeros_like(moves)
    np.subtract.at(loads, nodes, matrices @ result[nodes])
    star.reverse(loads)
    mine, numbers = np.flatnonzero(free[: star.roots]), np.full(closures.count, -1)
    numbers[mine] = (mesh.comm.exscan(len(mine)) or 0) + np.arange(len(mine))
    star.forward(numbers)
    entries = (numbers[nodes][:, :, None], numbers[nodes][:, None], matrices)
    with assembled_solver(mesh.comm, len(mine), [entries], direct_options()) as solve:
        for axis in range(mesh.geometry.dim):
            result[mine, axis] = solve(loads[mine, axis])
    star.forward(result)
    return result
