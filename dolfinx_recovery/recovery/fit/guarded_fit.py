"""A patch fit that leans on the raw field wherever its `Caution` says so."""

from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.patches import Patches, chunks_of
from dolfinx_recovery.recovery.fit.caution import Survey
from dolfinx_recovery.recovery.fit.least_squares import Fit, Samples
from dolfinx_recovery.recovery.fit.matrix import Rows
from dolfinx_recovery.recovery.fit.node_means import CellMap, Means
from dolfinx_recovery.recovery.patches import ragged
from dolfinx_recovery.recovery.patches.growth import Layout, Targets
from dolfinx_recovery.recovery.patches.placement import Placement


class GuardedFit:
    """Fits on patches, with their corrections, at the nodes of a result. All is collective.

    Args:
        layout: The patches.
        samples: What is fitted.
        nodes: Where the fits are wanted.
        degree: The total degree of the polynomials.
        gradient: Whether the gradient of a scalar fit is wanted, rather than its value.
        model: Gives the map from some cells' samples to their raw field at the nodes. Without it
            no fit is corrected.
        quiet: As for `Fit`.

    Attributes:
        fallback: After the first call: the share that the raw field's mean has at each node, which
            the caller must add. ``None`` if no rank has any.
    """

    def __init__(
        self,
        layout: Layout,
        samples: Samples,
        nodes: Placement,
        degree: int,
        gradient: bool,
        model: Callable[[np.ndarray], CellMap] | None = None,
        quiet: bool = False,
    ) -> None:
        self._layout, self._samples, self._nodes, self._model = layout, samples, nodes, model
        survey = Survey(layout, degree - gradient, gradient, model is not None)
        self._fit = Fit(layout, samples, layout.targets(nodes), degree, gradient, survey, quiet)
        self._planned = False
        self._correction: _Correction | None = None
        self.fallback: Means | None = None
        self.doubtful = self._fit.doubtful

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the result, ``(nodes, columns, outputs)``, but for `fallback`."""
        result = self._fit(values)
        self._prepare()
        if self._correction is not None:
            self._correction.add(values, result)
        return result

    def plan(self) -> None:
        """Prepare for many calls."""
        self._fit.plan()
        self._prepare()

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix from samples to nodes, but for `fallback`."""
        yield from self._fit.rows()
        if self._correction is not None:
            yield from self._correction.rows()

    def _prepare(self) -> None:
        if self._planned:
            return
        self._planned, comm = True, self._layout.cover.comm
        distrust, correction = self._fit.shares()
        if anywhere(comm, distrust):
            self.fallback = Means(self._layout, self._nodes, distrust)
        if self._model is not None and anywhere(comm, correction):
            means = Means(self._layout, self._nodes, correction)
            self._correction = _Correction(self._fit, self._samples, means, self._model)


class _Correction:
    """The mean at the nodes of what the raw field has beyond each patch's fit.

    A fit smooths a peak that the mesh barely resolves, and this gives it back. The misfit is taken
    at the samples of each cell at the patch's centre, so a polynomial has none.
    """

    def __init__(
        self, fit: Fit, samples: Samples, means: Means, model: Callable[[np.ndarray], CellMap]
    ) -> None:
        self._means, self._map = means, model(means.cells)
        rows, corners = np.nonzero(means.amounts)
        order = np.argsort(means.centres[rows, corners], kind="stable")
        self._rows, self._corners = rows[order], corners[order]
        self._samples = self._map.columns[self._rows]
        sizes = np.bincount(means.centres[rows, corners], minlength=means.centre_count)
        count = self._samples.size
        lists = Patches(
            ragged.running_sum(sizes * self._samples.shape[1]), np.arange(count, dtype=np.int32)
        )
        self._fit = fit.values_at(
            Targets(lists, np.ones(count), samples.points[self._samples.ravel()])
        )

    def add(self, values: np.ndarray, result: np.ndarray) -> None:
        means, (pairs, width) = self._means, self._samples.shape
        misfits = np.zeros((*means.amounts.shape, width, values.shape[1]), dtype=values.dtype)
        fitted = self._fit(values).reshape(pairs, width, values.shape[1])
        misfits[self._rows, self._corners] = values[self._samples] - fitted
        misfits *= means.amounts[:, :, None, None]
        means.add(self._map.blend(misfits, means.hats), result)

    def rows(self) -> Iterator[Rows]:
        means, width = self._means, self._samples.shape[1]
        yield from means.rows_of(self._map)
        for chunk in self._fit.rows():
            pairs, sizes = chunk.nodes[::width] // width, np.diff(chunk.columns.offsets)[::width]
            for size in np.unique(sizes):
                for part in chunks_of(np.flatnonzero(sizes == size), width * size):
                    starts = chunk.columns.offsets[part * width, None]
                    fitted = chunk.weights[starts + np.arange(width * size)]
                    rows, corners = self._rows[pairs[part]], self._corners[pairs[part]]
                    weights = np.einsum(
                        "cnjo,cjs->cnso", self._map.matrices(rows), fitted.reshape(-1, width, size)
                    )
                    shares = -means.amounts[rows, corners, None] * means.hats.T[corners]
                    columns = chunk.columns.entries[starts + np.arange(size)]
                    yield means.spread(rows, shares, columns, weights)
