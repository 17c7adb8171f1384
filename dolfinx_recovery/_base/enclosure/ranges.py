"""The least value of an expression on each entity, and the least eigenvalue of a matrix."""

from collections.abc import Callable

import numpy as np

from dolfinx_recovery._base.enclosure.subdivision import subdivide
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Models

_COST = 2000  # leaves a subdivision for sharpness some thousands of pieces


def ranges(enclosure: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each component on each whole entity."""
    ends = np.empty((2, len(enclosure.entities.cells), len(enclosure.results)))
    for rows, bounds in enclosure.on_entities((), sharp=True):
        ends[:, rows] = bounds.transpose(2, 0, 1)
    return ends[0], ends[1]


def matrices_below(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Matrices that lie below all symmetric ones with entries in these ranges (Gershgorin)."""
    diagonal = np.eye(low.shape[-1], dtype=bool)
    with np.errstate(invalid="ignore"):
        radii = np.where(diagonal, 0, (high - low) / 2).sum(axis=-1, keepdims=True)
        return np.where(diagonal, low - radii, (low + high) / 2)


def least_values(
    enclosure: Enclosure,
    doubtful: np.ndarray,
    ends: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    strict: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Split some entities until a quantity is shown to be positive, or not to be. Collective.

    Args:
        enclosure: What the quantity depends on.
        doubtful: Whether each entity is to be looked at.
        ends: From the rows and `Models.bounds` of pieces to the quantity's range on each.
        strict: Whether zero is too little. The lower end is then sharpened too.

    Returns:
        The entities that were split, and a lower bound of the quantity on each.
    """

    def errors(rows: np.ndarray, models: Models) -> tuple[np.ndarray, float]:
        low, high = ends(rows, models.bounds)
        # Once a piece is shown to fail, no other piece of that entity is worth splitting.
        failed[rows[(high <= 0) if strict else (high < 0)]] = True
        open_ = ~((low > 0) if strict else (low >= 0))
        loose = strict & ~models.mixed & (4 * low < high)
        return np.where(failed[rows], 0, np.where(open_, np.inf, 1e3 * loose)), 0.0

    failed = np.zeros(len(doubtful), dtype=bool)
    parts = subdivide(enclosure, np.where(doubtful, np.inf, 0), (), errors, _COST)
    least = np.full(len(parts.rows), np.inf)
    np.minimum.at(least, parts.owners, ends(parts.pieces.rows, parts.models.bounds)[0])
    return parts.rows, least
