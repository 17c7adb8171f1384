"""Split entities, for integration only, until an enclosure is tight or a budget is spent.

No choice depends on the partition: pieces are split when their own error passes a threshold that
all ranks share.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.collective import largest, reduce, total
from dolfinx_recovery._base.enclosure.shapes import Pieces
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure, Models
from dolfinx_recovery._base.mesh import reference

Errors = Callable[[np.ndarray, Models], tuple[np.ndarray | float, np.ndarray | float]]
"""From the rows and models of pieces to two errors for each unit of their volume.

The first is of an integral and the second of a squared norm. The aim is that all add up to 1.
"""

_WORK = 1e7  # values of basis functions that one subdivision may cost on a small mesh
_FAR = 1e3  # a sum of the errors that is worth more work
_CHASE = 60_000  # pieces that may be spent on closing in on singular points
_RESOLUTION = 2.0**-41  # of a piece, relative to its coordinates
_SHELL = 2.0**8  # the ratio of the outer to the inner radius of a shell round a singular point
_DECAY = 0.25  # what a shell may hold, relative to the one round it
_CLEARANCE = 1.5  # of a cut from a curved jump, in margins, so that one side is proven free of it
_CLIPPED = {2: 5, 3: 20}  # about how many pieces those cuts make of one


@dataclass(frozen=True)
class Subdivision:
    """The pieces of the entities that were looked at again, sorted by entity.

    Attributes:
        rows: Those entities.
        owners: For each piece, the position of its entity in `rows`.
        models: The models on the pieces.
        lost: Whether a piece is of the size of rounding, and the data is unbounded on it. Its
            distances from polynomials are set to 0, and `tails` accounts for it.
        shells: 1 for the pieces nearest in size to that, 2 for the next, and more for others.
    """

    enclosure: Enclosure
    rows: np.ndarray
    owners: np.ndarray
    pieces: Pieces
    models: Models
    lost: np.ndarray
    shells: np.ndarray

    def sum(self, amounts: np.ndarray) -> np.ndarray:
        """The sum over each entity's pieces."""
        return np.bincount(self.owners, amounts, len(self.rows)).astype(float)

    def tails(self, amounts: np.ndarray) -> np.ndarray:
        """For each entity, a bound on what its `lost` pieces hold of a positive integral.

        Within rounding of a singular point, the data is taken to go on as it came: the integrals
        over shells must fall fast, and the tail is then less than the last. Else it is infinite.
        """
        inner, outer = (self.sum(amounts * (self.shells == shell)) for shell in (1, 2))
        falls = (inner <= _DECAY * outer) & (self.sum(self.shells == 2) > 0)
        return np.where(self.sum(self.lost) > 0, np.where(falls, inner, np.inf), 0)

    def samples(
        self, rule: reference.Rule, width: int, enclosure: Enclosure | None = None
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Runs of whole entities' pieces, with the points, weights and values of a rule on each.

        Args:
            rule: The rule.
            width: About how many numbers the caller makes for each point.
            enclosure: What to sample, if it is not what was subdivided.
        """
        enclosure, start = enclosure or self.enclosure, 0
        while start < len(self.owners):
            last = min(start + 2**19 // (width * len(rule.weights)), len(self.owners) - 1)
            run = slice(start, int(np.searchsorted(self.owners, self.owners[last], "right")))
            points, weights = enclosure.shape.place(self.pieces.part(run), rule)
            values = enclosure.sample(self.pieces.rows[run], points)
            values[self.lost[run]] = 0
            yield run, points, weights, values
            start = run.stop


def subdivide(
    enclosure: Enclosure, start: np.ndarray, degrees: Sequence[int], errors: Errors, cost: int
) -> Subdivision:
    """Split where the errors are largest. Collective.

    Args:
        enclosure: The data.
        start: The error of each whole entity, as the caller has it. Those that stay are left out.
        degrees: The degrees of the polynomials in `Models.bounds`.
        errors: The errors of pieces.
        cost: The caller's work for each piece, as a number of values of basis functions.
    """
    splitter = _Splitter(enclosure, start if enclosure.known else start[:0], degrees, errors)
    comm = splitter.comm
    if splitter.split_above(np.finfo(float).max, _CHASE):
        splitter.weigh_singular_entities()
        # Smooth data that is far from the aim needs the higher rule on every entity.
        everywhere = not enclosure.switches and total(comm, splitter.errors()) > _FAR
        budget = splitter.count + _WORK / cost + total(comm, len(start)) / (1 if everywhere else 2)
        while total(comm, found := splitter.errors()) > 1:
            # A power of 2, so that the rounding in the ranks' values does not move it.
            threshold = 2.0 ** (math.frexp(largest(comm, found))[1] - 3)
            if not splitter.split_above(threshold, budget):
                break
    return splitter.finish()


@dataclass(frozen=True)
class _Batch:
    """Pieces with their models and errors. Those that are `clipped` get two cuts at the end."""

    pieces: Pieces
    models: Models
    errors: np.ndarray
    clipped: np.ndarray

    def part(self, which: np.ndarray) -> "_Batch":
        models = Models(*(array[which] for array in self.models))
        return _Batch(self.pieces.part(which), models, self.errors[which], self.clipped[which])

    @staticmethod
    def joined(parts: "list[_Batch]") -> "_Batch":
        return _Batch(
            Pieces.joined([part.pieces for part in parts]),
            Models(*map(np.concatenate, zip(*(part.models for part in parts), strict=True))),
            np.concatenate([part.errors for part in parts]),
            np.concatenate([part.clipped for part in parts]),
        )


class _Splitter:
    """The state of a subdivision.

    Attributes:
        count: The number of pieces that all ranks will have in the end.
    """

    def __init__(
        self, enclosure: Enclosure, start: np.ndarray, degrees: Sequence[int], errors: Errors
    ) -> None:
        self._enclosure, self._shape, self.comm = (
            enclosure,
            enclosure.shape,
            enclosure.entities.mesh.comm,
        )
        self._degrees, self._densities, self.count = degrees, errors, 0.0
        self._whole = np.where(np.isnan(start), np.inf, start)
        self._resolutions, self._singular = np.zeros(len(start)), np.zeros(len(start), dtype=bool)
        self._batch = self._measure(self._shape.whole(np.empty(0, dtype=int)))

    def errors(self) -> np.ndarray:
        return np.concatenate([self._whole, self._batch.errors])

    def split_above(self, threshold: float, budget: float) -> bool:
        """Split until no error passes a threshold. Returns whether the budget sufficed."""
        rows = np.flatnonzero(self._whole > threshold)
        if self.count + total(self.comm, len(rows)) > budget:
            return False
        self._whole[rows], self._resolutions[rows] = 0, self._resolutions_of(rows)
        active, done = _Batch.joined([self._batch, self._measure(self._shape.whole(rows))]), []
        settled = 0.0
        while True:
            high = active.errors > threshold
            done.append(active.part(~high))
            active, settled = active.part(high), settled + self._final_count(done[-1])
            marked, waiting, self.count = reduce(
                self.comm, [len(active.errors), self._final_count(active), settled]
            )
            self.count += waiting
            if marked == 0 or self.count + waiting > budget:
                break
            active = self._measure(self._split(active))
        self._batch = _Batch.joined([*done, active])
        return bool(marked == 0)

    def weigh_singular_entities(self) -> None:
        """Round a point where the data is unbounded, its squares need not have a finite sum."""
        self._singular[self._batch.pieces.rows[self._lost(self._batch)]] = True
        self._batch = self._with_errors(self._batch.pieces, self._batch.models)

    def finish(self) -> Subdivision:
        batch = self._batch
        if batch.clipped.any():
            curved = batch.part(batch.clipped)
            heights = curved.models.cut / (_CLEARANCE * curved.models.margin[:, None])
            clipped = self._measure(self._shape.clip(curved.pieces, heights, (-1.0, 1.0)))
            batch = _Batch.joined([batch.part(~batch.clipped), clipped])
        batch = batch.part(np.argsort(batch.pieces.rows, kind="stable"))
        lost = self._lost(batch)
        batch.models.bounds[lost, :, 2:] = 0
        shells = np.ceil(np.log(np.maximum(self._sizes(batch.pieces), 2)) / math.log(_SHELL) + 1e-3)
        rows, owners = np.unique(batch.pieces.rows, return_inverse=True)
        return Subdivision(self._enclosure, rows, owners, batch.pieces, batch.models, lost, shells)

    def _measure(self, pieces: Pieces) -> _Batch:
        return self._with_errors(pieces, self._enclosure.on_pieces(pieces, self._degrees))

    def _with_errors(self, pieces: Pieces, models: Models) -> _Batch:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            linear, quadratic = self._densities(pieces.rows, models)
            weights = np.where(self._singular[pieces.rows], pieces.volumes, 1)
            errors = (linear + weights * quadratic) * pieces.volumes
            # The share of the piece that two cuts along a curved jump would leave undecided.
            left = 3 * _CLEARANCE * models.margin / np.ptp(models.cut, axis=1)
        errors = np.where(np.isnan(errors), np.inf, errors)
        clipped = models.mixed & (left > 0) & (left < 0.5) & (errors < np.inf)
        clipped &= not self._shape.box
        errors[clipped] *= left[clipped]
        errors[self._sizes(pieces) <= 1] = 0
        return _Batch(pieces, models, errors, clipped)

    def _split(self, batch: _Batch) -> Pieces:
        shape, pieces, models = self._shape, batch.pieces, batch.models
        if shape.box:
            cut = models.mixed & (4 * models.margin < np.ptp(models.cut, axis=1))
            parts = shape.shave(pieces.part(cut), models.cut[cut], _CLEARANCE * models.margin[cut])
        else:
            cut = models.mixed & (models.margin == 0)
            parts = shape.clip(pieces.part(cut), models.cut[cut], (0.0,))
        return Pieces.joined([parts, shape.bisect(pieces.part(~cut))])

    def _final_count(self, batch: _Batch) -> int:
        return len(batch.errors) + _CLIPPED.get(self._shape.dim, 0) * int(batch.clipped.sum())

    def _sizes(self, pieces: Pieces) -> np.ndarray:
        """In units of the size at which a piece is no longer split."""
        return self._shape.lengths(pieces).max(axis=1) / self._resolutions[pieces.rows]

    def _lost(self, batch: _Batch) -> np.ndarray:
        unbounded = ~np.isfinite(batch.models.bounds[..., :2]).all(axis=(1, 2))
        return unbounded & (self._sizes(batch.pieces) <= 1)

    def _resolutions_of(self, rows: np.ndarray) -> np.ndarray:
        entities = self._enclosure.entities
        x = entities.geometry.points[entities.geometry.nodes[entities.cells[rows]]]
        levels, sizes = np.abs(x).max(axis=(1, 2)), np.abs(x - x[:, :1]).max(axis=(1, 2))
        return _RESOLUTION * np.maximum(levels / sizes, 1)
