"""Project data to polynomials on each entity, with bounds on all that quadrature may miss."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.enclosure.subdivision import Subdivision, subdivide
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Models
from dolfinx_recovery._base.mesh import reference

RAISE = 4  # by how much the degree of the rule on pieces exceeds that on whole entities
_HIGHEST = {1: 30, 2: 24, 3: 14}  # up to which smooth data may raise it more, by dimension
# By the cells' dimension: 1 + n / q - d / 2 in the inequality of `_dual_norms`.
_EXPONENTS = {2: 0.25, 3: 0.1}


@dataclass(frozen=True)
class Missed:
    """For each entity, bounds on ``r``: the data less its computed projection.

    Norms and integrals are those of the reference entity. Infinite ones could not be bounded.

    Attributes:
        norms: What the norm of ``r`` may have above its computed value.
        modes: The norm of the projection of ``r``, which would be zero with exact integrals.
        means: The size of the integral of ``r``.
        singular: Where ``r`` has no finite norm at a point, the first two are 0, and the integral
            of ``r (v - mean of v on the cell)`` is at most this, times the norm of ``grad(v)`` on
            the reference cell in any metric, times the cell's reach in that metric.
    """

    norms: np.ndarray
    modes: np.ndarray
    means: np.ndarray
    singular: np.ndarray

    @classmethod
    def nothing(cls, count: int) -> "Missed":
        """Zeros."""
        return cls(*(np.zeros(count) for _ in fields(cls)))

    def with_rows(self, rows: np.ndarray, new: "Missed") -> "Missed":
        """A copy with some rows replaced."""
        arrays = [getattr(self, each.name).copy() for each in fields(self)]
        for array, each in zip(arrays, fields(self), strict=True):
            array[rows] = getattr(new, each.name)
        return Missed(*arrays)

    def unresolved(self, volume: float) -> np.ndarray:
        """Whether the rule's higher degree is no gain, on whole entities of this measure."""
        return self.means >= 0.3 * math.sqrt(volume) * self.norms

    def unbounded(self) -> np.ndarray:
        """Whether each entity's data could not be enclosed."""
        return ~np.isfinite(self.norms + self.means + self.singular)


class Aim(NamedTuple):
    """How tight an enclosure is to be: what is missed should add at most ``share * size``.

    Attributes:
        size: The size of the result that it adds to.
        share: The share of that.
        per_mean: What a unit of `Missed.means` adds.
        per_norm: For each entity, what a unit of `Missed.norms` adds, in squares with the others.
    """

    size: float
    share: float
    per_mean: float = 1.0
    per_norm: np.ndarray | None = None


class Refined(NamedTuple):
    """The projections of the entities that were split: ``(rows, components, modes)``."""

    rows: np.ndarray
    modes: np.ndarray
    remainders: np.ndarray
    missed: Missed


def missed_by(
    enclosure: Enclosure, exact: int, rows: np.ndarray, missed: Missed, moments: int = 0
) -> None:
    """Set some rows to what a rule with positive weights misses on whole entities.

    The rule is exact to the degree ``exact``, which is at least twice that of the projection.
    `Missed.means` holds for ``r`` times any polynomial of the degree ``moments``, up to that of the
    projection, whose size is at most 1.
    """
    volume = enclosure.shape.volume
    for at, bounds in enclosure.on_entities((exact // 2, exact - moments)):
        norms, means = _gaps(bounds)
        missed.norms[rows[at]] = missed.modes[rows[at]] = norms * math.sqrt(volume)
        missed.means[rows[at]] = means * volume


def missed_overall(
    enclosure: Enclosure, exact: int, rows: np.ndarray, missed: Missed, moments: int, squares: float
) -> bool:
    """`missed_by` with `Enclosure.overall`, if that adds no more than some norms are. Collective.

    Returns whether it does. ``squares`` is this rank's sum of their squares.
    """
    bounds, volume = enclosure.overall((exact // 2, exact - moments)), enclosure.shape.volume
    if bounds is None:
        return False
    [norm], [mean] = _gaps(bounds)
    count, squares = reduce(enclosure.entities.mesh.comm, [len(rows), squares])
    if not norm * math.sqrt(volume * count) <= math.sqrt(squares):
        return False
    missed.norms[rows] = missed.modes[rows] = norm * math.sqrt(volume)
    missed.means[rows] = mean * volume
    return True


def refine(
    enclosure: Enclosure,
    exact: int,
    degree: int,
    rows: np.ndarray,
    missed: Missed,
    aim: Aim,
    moments: int = 0,
) -> Refined:
    """Project again, on pieces, where `missed_by` found too much. Collective.

    Args:
        enclosure: The data.
        exact: The degree of the rule on whole entities.
        degree: The degree of the projection.
        rows: The entities' rows in ``missed``, in ``aim.per_norm`` and in the result.
        missed: What that rule missed.
        aim: When to stop.
        moments: As for `missed_by`.
    """
    tolerance = max(aim.share * aim.size, 1e-100)
    per_norm = None if aim.per_norm is None else aim.per_norm[rows] / tolerance

    def errors(at: np.ndarray, models: Models) -> tuple[np.ndarray, np.ndarray | float]:
        norms, means = _gaps(models.bounds)
        if per_norm is None:
            return means * (aim.per_mean / tolerance), 0.0
        # On a piece with a jump, the square adds to the result's square, and not the root to it.
        rough = np.where(means >= norms, aim.share, 1)
        return means * (aim.per_mean / tolerance), rough * (per_norm[at] * norms) ** 2

    with np.errstate(over="ignore", invalid="ignore"):
        start = missed.means[rows] * (aim.per_mean / tolerance)  # NaN counts as infinite
        start += 0 if per_norm is None else (per_norm * missed.norms[rows]) ** 2
    exact, cell = _raised(enclosure, exact, start), enclosure.shape.cell
    rule = reference.quadrature(cell, exact)
    width = 10 + basix.polynomials.dim(basix.PolynomialType.legendre, cell, degree)
    parts = subdivide(
        enclosure, start, (exact // 2, exact - moments), errors, width * len(rule.weights)
    )
    modes, squares = _project(parts, rule, degree, width)
    with np.errstate(over="ignore", invalid="ignore"):
        return Refined(rows[parts.rows], modes, *_missed_on(parts, squares))


def _raised(enclosure: Enclosure, exact: int, start: np.ndarray) -> int:
    """The degree of the rule on pieces. For smooth data, many digits cost less by degree."""
    excess = total(enclosure.entities.mesh.comm, start)
    if enclosure.switches or not 1 < excess < np.inf:
        return exact + RAISE
    wanted = min(exact + 2 * int(math.log10(excess) / 2), _HIGHEST[enclosure.shape.dim])
    return max(wanted, exact + RAISE)


def _gaps(bounds: np.ndarray) -> np.ndarray:
    """Twice the distances: both the integral and the rule err by one each."""
    distances = bounds[..., 2:]
    return 2 * (distances[:, 0] if bounds.shape[1] == 1 else np.hypot.reduce(distances, axis=1)).T


def _project(
    parts: Subdivision, rule: reference.Rule, degree: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The modes of each entity, and on each piece the squared norms of the rest and the data."""
    shape = parts.enclosure.shape
    modes = np.zeros((len(parts.rows), len(parts.enclosure.results), width - 10))
    squares = np.zeros((2, len(parts.owners)))
    # On each piece the entity's basis is a combination of the piece's own, which few points show.
    own, few = (
        reference.orthonormal(shape.cell, degree, rule.points),
        reference.quadrature(shape.cell, 2 * degree),
    )
    to_own = reference.projector(shape.cell, degree, few)
    for run, _, weights, values in parts.samples(rule, width):
        owners, broken = parts.owners[run], ~np.isfinite(values).all(axis=(1, 2))
        values[broken] = 0
        points = shape.place(parts.pieces.part(run), few)[0]
        basis = reference.orthonormal(shape.cell, degree, points.reshape(-1, shape.dim))
        basis = _times(basis.reshape(len(basis), len(points), -1), to_own).transpose(1, 0, 2)
        values = np.ascontiguousarray(values.transpose(0, 2, 1))
        moments = _times(weights[:, None] * values, own) @ basis.transpose(0, 2, 1)
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        modes[owners[firsts]] = np.add.reduceat(moments, firsts)
        rest = values - _times(modes[owners] @ basis, own.T)
        squares[:, run] = [np.einsum("pq,pcq,pcq->p", weights, x, x) for x in (rest, values)]
        squares[:, run][:, broken] = np.inf
    return modes, squares


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A matrix times the last axis, as one large product."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix.T).reshape(*rows.shape[:-1], len(matrix))


def _missed_on(parts: Subdivision, squares: np.ndarray) -> tuple[np.ndarray, Missed]:
    """Each entity's computed squared norm of what the projection leaves, and what is missed."""
    volumes, (norms, means) = parts.pieces.volumes, _gaps(parts.models.bounds)
    gaps, (rest, data) = norms * np.sqrt(volumes), np.sqrt(squares)
    remainders, tails = parts.sum(squares[0]), np.sqrt(parts.tails(squares[1]))
    missed = Missed(
        np.maximum(np.sqrt(parts.sum((rest + gaps) ** 2)) + tails - np.sqrt(remainders), 0),
        np.sqrt(parts.sum(gaps**2)) + tails,
        parts.sum(means * volumes) + parts.tails(data * np.sqrt(volumes)),
        np.zeros(len(remainders)),
    )
    missed.means[~np.isfinite(remainders)] = np.inf
    singular = (tails == np.inf) & (missed.means < np.inf)
    if singular.any():
        missed.singular[singular] = _dual_norms(parts, rest + gaps, data)[singular]
    for array in (remainders, missed.norms, missed.modes):
        array[singular | (missed.means == np.inf)] = 0
    return remainders, missed


def _dual_norms(parts: Subdivision, rest: np.ndarray, data: np.ndarray) -> np.ndarray:
    """`Missed.singular`, from the L2 norms on pieces, by Hölder's and Sobolev's inequalities."""
    shape, geometry = parts.enclosure.shape, parts.enclosure.entities.geometry
    theta = _EXPONENTS[geometry.dim]
    q = shape.dim / (geometry.dim / 2 - 1 + theta)
    p = q / (q - 1)
    weights = parts.pieces.volumes ** (1 - p / 2)
    norms = parts.sum(weights * rest**p) ** (1 / p) + parts.tails(weights * data**p) ** (1 / p)
    diameter = 1 if geometry.simplex else math.sqrt(geometry.dim)
    constant = (2**shape.dim * shape.volume) ** (1 / q) * diameter / theta
    return norms * constant / math.sqrt(basix.cell.volume(geometry.cell_type))
