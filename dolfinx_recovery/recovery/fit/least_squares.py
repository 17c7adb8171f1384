"""The least-squares fit that all methods share. Each hands it patches, samples and targets."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_recovery._base.collective import largest, total, warn
from dolfinx_recovery._base.mesh.patches import BATCH, Patches
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.recovery.fit.caution import Caution, Survey
from dolfinx_recovery.recovery.fit.matrix import Rows
from dolfinx_recovery.recovery.patches import ragged
from dolfinx_recovery.recovery.patches.growth import Group, Layout, Targets
from dolfinx_recovery.recovery.patches.placement import Placement
from dolfinx_recovery.recovery.patches.reachable_cells import REACH

# A fit is well determined if no monomial is nearer than this, in the mean square over the samples,
# to a sum of those before it. The patch is scaled first, so that the monomials are of order one.
_WELL_DETERMINED = {"points": 2.1e-2, "sums": 2.1e-3}  # a sum sees only part of a polynomial
_DETERMINED = 1.1e-4  # enough for a patch that cannot do better by growing
_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True)
class Sums:
    """What makes samples of a vector field: weighted sums of its component along a direction.

    Attributes:
        sites: For each sample, its row of points.
        rules: For each sample, its row of ``weights``.
        weights: Shape ``(rules, points)``.
        directions: Shape ``(samples, points, components)``, or one point if they do not turn.
    """

    sites: np.ndarray
    rules: np.ndarray
    weights: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class Samples:
    """Linear functionals of a field, on owned and halo cells.

    Attributes:
        cells: The samples of each cell. One that several cells share counts once in a patch.
        points: The point of each sample or, with ``sums``, the points of each site.
        sums: How the points are combined. Without it, a sample is a point value of a scalar.
    """

    cells: np.ndarray
    points: np.ndarray
    sums: Sums | None = None

    @classmethod
    def at(cls, nodes: Placement) -> "Samples":
        """The values at some nodes."""
        return cls(nodes.cells, nodes.points)

    @property
    def count(self) -> int:
        """The number of samples."""
        return len(self.points if self.sums is None else self.sums.sites)


class _Stage:
    """Patches that are fitted together.

    Attributes:
        last: Whether these fits are used whatever their degree, since no better ones follow.
        degrees: The degree of each fit, once it has been made.
    """

    def __init__(
        self, centres: np.ndarray, samples: Patches, caution: Caution | None, last: bool = False
    ) -> None:
        self.centres, self.samples, self.caution, self.last = centres, samples, caution, last
        self.degrees = np.empty(len(centres), dtype=np.int8)

    def part(self, which: np.ndarray, last: bool) -> "_Stage":
        caution = self.caution and self.caution[which]
        return _Stage(self.centres[which], ragged.take(self.samples, which), caution, last)

    def arguments(self) -> dict[str, Any]:
        return ({"tolerance": _DETERMINED} if self.last else {}) | {
            "length": len(self.samples.batches),
            "batches": self.samples.batches,
            "offsets": self.samples.offsets,
            "entries": self.samples.entries,
            "centres": self.centres,
            "charts": self.caution and self.caution.charts,
            "trust": self.caution and self.caution.trust,
        }


class Fit:
    """Polynomials fitted on patches and summed at targets. Collective, but moves no values.

    The first call finds how far each patch must grow, and later calls use the same patches.

    Args:
        layout: The patches.
        samples: What is fitted.
        targets: Where the fits are wanted.
        degree: The total degree of the polynomials.
        gradient: Whether the gradient of a scalar fit is wanted, rather than its value.
        survey: Finds the caution for each patch. A fit is scaled by its trust.
        quiet: Whether the caller deals with the `doubtful` fits. If not, a lowered degree warns.
    """

    def __init__(
        self,
        layout: Layout,
        samples: Samples,
        targets: Targets,
        degree: int,
        gradient: bool,
        survey: Survey,
        quiet: bool = False,
    ) -> None:
        self._layout, self._samples, self._degree = layout, samples, degree
        self._survey, self._quiet = survey, quiet
        self._abandoned = [np.empty(0, dtype=np.int32)]
        self._stages: list[_Stage] | None = None
        self._aim(targets, gradient)

    def _aim(self, targets: Targets, gradient: bool) -> None:
        self._targets, samples, degree = targets, self._samples, self._degree
        self._stored: list[Rows] | None = None
        dim, sums = samples.points.shape[-1], samples.sums
        width = 1 if sums is None else sums.directions.shape[-1]
        self._outputs = dim if gradient else width
        self._unknowns = math.comb(degree + dim, dim) * width
        tables = {name: getattr(sums, name, None) for name in Sums.__dataclass_fields__} | {
            "points": samples.points,
            "turns": 1 if sums is None else sums.directions.shape[1],
            "target_offsets": targets.lists.offsets,
            "target_nodes": targets.lists.entries,
            "target_weights": targets.weights,
            "target_points": targets.points,
            "tolerance": _WELL_DETERMINED["points" if sums is None else "sums"],
            "gradient": gradient,
        }
        points = 1 if sums is None else sums.weights.shape[1]
        sizes = {"DIM": dim, "DEGREE": degree, "WIDTH": width, "POINTS": points}
        self._kernels = Kernels(self._layout.cover.comm, __file__, tables, **sizes)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the result, ``(nodes, columns, outputs)``.

        Args:
            values: The values of the samples, with a column for each field.
        """
        if np.iscomplexobj(values):
            parts = self(np.ascontiguousarray(values).view(np.float64))
            return parts[:, ::2] + 1j * parts[:, 1::2]
        result = np.zeros((len(self._targets.points), values.shape[1], self._outputs))
        if self._stages is None:
            groups = self._layout.groups()
            self._stages = [s for group in groups for s in self._grow(group, values, result)]
            if not self._quiet:
                self._warn_if_lowered(self._stages)
        elif self._stored is None:
            for stage in self._stages:
                self._run(stage, values, result)
        else:
            for rows in self._stored:
                self._apply(rows, values, result)
        return result

    def plan(self) -> None:
        """Prepare for many calls, by finding the patches now."""
        self(np.empty((self._samples.count, 0)))
        # The matrix of a patch with one target is small, and faster than fitting again. With more,
        # it would take far more memory than the mesh.
        if self._targets.lists.largest == 1:
            self._stored = list(self.rows())

    def doubtful(self) -> np.ndarray:
        """The centres of the fits that no patch determines well or that are not trusted at all."""
        assert self._stages is not None
        found = (stage.centres for stage in self._stages if stage.last)
        return np.concatenate([*self._abandoned, *found])

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For each centre, ``1 - trust`` and ``trust * correction``. Needs the patches."""
        assert self._stages is not None
        distrust, correction = np.zeros((2, self._layout.centre_count))
        distrust[np.concatenate(self._abandoned)] = 1
        for stage in self._stages:
            if stage.caution is not None:
                used = self._used(stage)
                centres, caution = stage.centres[used], stage.caution[used]
                distrust[centres] = 1 - caution.trust
                correction[centres] = caution.trust * caution.correction
        return distrust, correction

    def values_at(self, targets: Targets) -> "Fit":
        """The values, unscaled, of the same fits at other targets. A centre may have none."""
        assert self._stages is not None
        other, sizes = copy.copy(self), np.diff(targets.lists.offsets)
        other._aim(targets, gradient=False)
        other._stages = []
        for stage in self._stages:
            used = self._used(stage)
            part = stage.part(used[sizes[stage.centres[used]] > 0], last=True)
            if part.caution is not None and len(part.centres) > 0:
                part.caution.trust[:] = 1
                other._stages.append(part)
        return other

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix from samples to nodes, in chunks. Needs the patches."""
        assert self._stages is not None
        for stage in self._stages:
            used = self._used(stage)
            step = max(_CHUNK_ENTRIES // (stage.samples.largest * self._targets.lists.largest), 8)
            for start in range(0, len(used), step):
                yield self._linearise(stage.part(used[start : start + step], stage.last))

    def _used(self, stage: _Stage) -> np.ndarray:
        return np.flatnonzero((stage.degrees == self._degree) | stage.last)

    def _grow(self, group: Group, values: np.ndarray, result: np.ndarray) -> list[_Stage]:
        """Fit on a group's patches, and again on larger ones where a fit is not well determined."""
        stages = []
        while len(group.centres) > 0:
            caution = self._survey(group)
            if caution is not None and not caution.trust.all():
                self._abandoned.append(group.centres[caution.trust == 0])
                trusted = np.flatnonzero(caution.trust)
                if len(trusted) == 0:
                    break
                group, caution = group.part(trusted), caution[trusted]
            samples = ragged.unite(group.cells, self._samples.cells, self._samples.count)
            stages.append(_Stage(group.centres, samples, caution))
            self._run(stages[-1], values, result)
            failed = np.flatnonzero(stages[-1].degrees < self._degree)
            if len(failed) == 0:
                break
            if group.reach == REACH:
                stopped = self._layout.stopped(group.part(failed))
                self._abandoned.append(group.centres[failed[stopped]])
                centres = group.centres[failed[~stopped]]
                return stages + self._settle(stages, centres, values, result)
            group = self._layout.grown(group, failed)
        return stages

    def _settle(
        self, tried: list[_Stage], centres: np.ndarray, values: np.ndarray, result: np.ndarray
    ) -> list[_Stage]:
        """Fit the highest degree that is determined, on the smallest patch that determines it."""
        choices = [stage.part(np.searchsorted(stage.centres, centres), True) for stage in tried]
        for stage in choices:
            self._run(stage, values[:, :0], result)
        best = np.argmax([stage.degrees for stage in choices], axis=0)
        chosen = [choices[k].part(np.flatnonzero(best == k), True) for k in np.unique(best)]
        for stage in chosen:
            self._run(stage, values, result)
        return chosen

    def _run(self, stage: _Stage, values: np.ndarray, result: np.ndarray) -> None:
        self._kernels.fit(
            **stage.arguments(),
            least=0 if stage.last else self._degree,
            columns=values.shape[1],
            values=values,
            work=np.empty((values.shape[1], self._unknowns, BATCH)),
            degrees=stage.degrees,
            result=result,
        )

    def _apply(self, rows: Rows, values: np.ndarray, result: np.ndarray) -> None:
        self._kernels.apply_rows(
            count=len(rows.nodes),
            nodes=rows.nodes,
            offsets=rows.columns.offsets,
            entries=rows.columns.entries,
            matrix=rows.weights,
            columns=values.shape[1],
            values=values,
            result=result,
        )

    def _linearise(self, stage: _Stage) -> Rows:
        nodes = ragged.take(self._targets.lists, stage.centres)
        counts = np.diff(nodes.offsets)
        columns = ragged.take(stage.samples, np.repeat(np.arange(len(counts)), counts))
        weights = np.empty((len(columns.entries), self._outputs))
        self._kernels.linearise(
            **stage.arguments(),
            starts=columns.offsets[nodes.offsets],
            work=np.empty((stage.samples.largest, self._unknowns, BATCH)),
            result=weights,
        )
        return Rows(nodes.entries, columns, weights)

    def _warn_if_lowered(self, stages: list[_Stage]) -> None:
        comm = self._layout.cover.comm
        losses = np.concatenate([[0], *(self._degree - s.degrees for s in stages if s.last)])
        if count := int(total(comm, losses > 0)):
            lost = int(largest(comm, losses))
            if lost > self._degree:
                raise ValueError("the mesh has cells too flat to fit even a constant: repair it.")
            warn(
                f"the mesh, or a region of it, is too small or too thin for a fit of degree "
                f"{self._degree} on {count} of its patches. The degree is lowered there, to "
                f"{self._degree - lost} at the least. Refine the mesh for the full accuracy."
            )
