"""Choose the cells to refine."""

from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.checks import check_choice, check_function, communicator, describe
from dolfinx_recovery._base.collective import largest, reduce, together, total
from dolfinx_recovery._base.scalars import RealCopies
from dolfinx_recovery.estimate import Estimate

# Indicators are small differences of a solver's results, so they carry far more than one rounding.
_TIE = 1e-8


def mark(
    estimate: Estimate | fem.Function, fraction: float = 0.5, *, strategy: str = "doerfler"
) -> np.ndarray:
    """Choose the cells with the largest indicators.

    Cells whose indicators agree to 8 digits are marked together, so that the choice keeps a
    problem's symmetry. A cell whose indicator is zero is never marked.

    Args:
        estimate: An estimate, or a DG0 Function of non-negative indicators (not their squares).
        fraction: A number in (0, 1], whose meaning depends on the strategy.
        strategy: ``"doerfler"`` marks the fewest cells that hold this fraction of the sum of
            squares. ``"maximum"`` marks those that reach this fraction of the largest indicator,
            and ``"equidistribution"`` of the root mean square.

    Returns:
        The local indices of the marked cells that this rank owns, in rising order.

    Note:
        Collective. The marked set does not depend on the partition.
    """
    indicators = estimate.indicators if isinstance(estimate, Estimate) else estimate
    comm = communicator(indicators)
    with together(comm):
        check_marking(fraction, strategy)
    values = owned_values(indicators)
    peak = largest(comm, values)
    if peak == 0:
        return np.empty(0, dtype=np.int32)
    values /= peak  # squares then neither overflow nor vanish
    threshold = _THRESHOLDS[strategy](comm, values, float(fraction))
    return np.flatnonzero((values >= (1 - _TIE) * threshold) & (values > 0)).astype(np.int32)


def check_marking(fraction: Any, strategy: Any) -> None:
    """Require valid options of `mark`. Does not communicate."""
    check_choice(strategy, _THRESHOLDS, "strategy")
    if isinstance(fraction, bool) or not isinstance(fraction, Real):
        raise TypeError(f"fraction must be a number, got {describe(fraction)}.")
    if not 0 < float(fraction) <= 1:
        raise ValueError(f"fraction must be above 0 and at most 1, got {fraction}.")


def check_tolerance(value: Any, name: str) -> None:
    """Require a number that is not negative. Does not communicate."""
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {describe(value)}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be at least 0, got {value}.")


def owned_values(indicators: Any) -> np.ndarray:
    """The checked values of a DG0 Function on the owned cells. Collective."""
    indicators = RealCopies().of(indicators, "the Function of indicators")
    with together(communicator(indicators)):
        return _checked_values(indicators)


def _checked_values(indicators: Any) -> np.ndarray:
    if not isinstance(indicators, fem.Function):
        raise TypeError(f"expected an Estimate or a DG0 Function, got {describe(indicators)}.")
    check_function(indicators, "the Function of indicators")
    space, topology = indicators.function_space, indicators.function_space.mesh.topology
    if indicators.ufl_shape or space.dofmap.dof_layout.num_dofs != 1:
        raise ValueError('indicators must have one value a cell: use the space ("DG", 0).')
    owned = topology.index_map(topology.dim).size_local
    values = indicators.x.array[space.dofmap.list[:owned].ravel()]
    if (values < 0).any():
        raise ValueError("indicators must not be negative: pass their absolute values.")
    return np.abs(values)  # -0.0 has other bits than 0.0


def _doerfler(comm: MPI.Comm, values: np.ndarray, fraction: float) -> float:
    """The largest threshold that leaves at most 1 - fraction of the sum of squares below it.

    Non-negative floats are ordered as their bits are. Each reduction settles eight bits of the
    threshold, so neither the messages nor their number grow with the mesh.
    """
    values = np.sort(values)
    sums = np.concatenate([[0], np.cumsum(values**2)])
    allowance = (1 + _TIE) * (1 - fraction) * total(comm, sums[-1])
    bits = np.int64(0)
    for shift in range(55, 0, -8):
        trials = bits + (np.arange(256, dtype=np.int64) << shift)
        below = reduce(comm, sums[np.searchsorted(values.view(np.int64), trials)])
        bits = trials[np.count_nonzero(below[1:] <= allowance)]
    return float(min(bits, np.float64(1).view(np.int64)).view(np.float64))


def _maximum(_comm: MPI.Comm, _values: np.ndarray, fraction: float) -> float:
    return fraction


def _equidistribution(comm: MPI.Comm, values: np.ndarray, fraction: float) -> float:
    squares, cells = reduce(comm, [values @ values, len(values)])
    return fraction * np.sqrt(squares / cells)


_THRESHOLDS = {"doerfler": _doerfler, "maximum": _maximum, "equidistribution": _equidistribution}
