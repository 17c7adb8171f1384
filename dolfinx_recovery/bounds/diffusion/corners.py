"""Sharpen both bounds round the few vertices of a triangle mesh where the solution is singular.

No polynomial follows the flux or the error there. docs/proof.md proves both steps.
"""

import math

import numpy as np
from basix import CellType
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, reduce, total
from dolfinx_recovery._base.forms.coefficients import CellCoefficients, Flag
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery.bounds.diffusion.cell_terms import Terms
from dolfinx_recovery.bounds.diffusion.corner_functions import CornerPatches
from dolfinx_recovery.equilibration.equilibrator import Equilibrated, Equilibration
from dolfinx_recovery.equilibration.flux_element import gradients

_SHARE, _OVER_MEAN = 3e-4, 2.01  # a corner has a cell with this much of the squared distance
_PEAK = 3.01  # and its cells have this many times that of the cells across their far edges
_WORTH = 0.05  # the least share of it that a correction must gain
_MOST_CELLS = 24
_BESSEL_ZERO = 2.4048  # the first of J_0, rounded down
_SQUARE = [[0, 1], [1, 2]]


def sharpen_at_corners(
    equilibration: Equilibration, result: Equilibrated, terms: Terms, others: list[np.ndarray]
) -> "Corners | None":
    """Reduce ``terms.flux`` by singular curls round any vertices that stand out. Collective.

    ``others`` are the squares on each cell of whatever else the residual's bound is to have.
    """
    form, found = equilibration.form, result.cells
    if equilibration.varying or equilibration.tables.cell != CellType.triangle:
        return None
    if (sums := _peaks(form, terms.flux**2)) is None:
        return None
    patches = CornerPatches(form.halo, sums > 0, form.degree + 1)
    cells = patches.cells
    gaps, metric = equilibration.norms.gaps(result.flux, result.data, cells), found.metric[cells]
    # A curl is a gradient turned by a right angle, so turn the metric and the field instead.
    signs = np.where(found.flags[cells] & Flag.MIRRORED, -1, 1)
    turned = (metric[:, _SQUARE] @ gaps)[:, ::-1] * np.outer(signs, [1, -1])[:, :, None]
    weights, held = metric[:, ::-1] * [1, -1, 1], ~form.supports.firm[cells]
    fit = patches.fit(weights, turned[:, None], held, signs, _WORTH * sums)
    squares = terms.flux[cells] ** 2 + fit.energies - 2 * fit.products[:, 0]
    terms.flux[cells] = np.sqrt(np.abs(squares))
    rest = reduce(form.comm, [each.sum() for each in (terms.squares(with_flux=False), *others)])
    return Corners(form, found, patches, gaps, float(np.sqrt(rest).sum()))


class Corners:
    """What the lower bound needs of the cells round some vertices.

    Args:
        form: The form.
        found: Its coefficients.
        patches: Those cells.
        gaps: The balanced flux less the raw one on each.
        rest: A bound on the dual norm of what the residual has beyond that flux.
    """

    def __init__(
        self,
        form: WeakForm,
        found: CellCoefficients,
        patches: CornerPatches,
        gaps: np.ndarray,
        rest: float,
    ) -> None:
        self._form, self._patches, self._gaps, self._rest = form, patches, gaps, rest
        cells, held = patches.cells, form.supports.dirichlet.copy()
        if found.robin is not None:
            held[form.supports.natural] |= found.robin.most > 0
        self._tensor, self._held = found.tensor[cells], held[cells]
        self._absorbing = np.zeros(len(cells))  # the most that c adds to a unit of energy
        if found.reaction is not None:
            self._absorbing = found.reaction.most[cells] * (found.reach[cells] / _BESSEL_ZERO) ** 2

    def lower_bound(self, w: fem.Function, work: float, energy: float) -> float:
        """That from ``w`` plus singular functions, given ``F(uh; w)`` and ``|||w|||^2``.

        The first may be too small, and the second too large. Collective.
        """
        form, degree = self._form, self._form.degree + 1
        if anywhere(form.comm, self._held.all(axis=1)):
            return 0.0  # the user may mean all of such a cell to be held
        slopes = gradients(reference.lagrange(CellType.triangle, degree), degree)
        dofs = w.x.array[w.function_space.dofmap.list[self._patches.cells]]
        own = self._tensor[:, _SQUARE] @ np.einsum("imd,cd->cim", slopes, dofs)
        fields = np.stack([-self._gaps - own, own], axis=1)
        fit = self._patches.fit(self._tensor, fields, self._held)
        absorbed = np.where(fit.energies > 0, self._absorbing, 0) @ fit.energies
        added, absorbed, left, mixed = reduce(
            form.comm, [fit.energies.sum(), absorbed, *fit.products.sum(axis=0)]
        ).tolist()
        work += left + mixed - self._rest * math.sqrt(added + absorbed)
        energy += 2 * mixed + added + 2 * math.sqrt(energy * absorbed) + absorbed
        return work / math.sqrt(energy) if 0 < energy < math.inf else 0.0


def _peaks(form: WeakForm, squares: np.ndarray) -> np.ndarray | None:
    """The sum of the squares round each vertex that stands out, and else 0. None if none does."""
    comm, halo = form.comm, form.halo
    whole, count = reduce(comm, [squares.sum(), len(squares)])
    large = np.flatnonzero(squares > whole * max(_SHARE, _OVER_MEAN / count))
    if not total(comm, len(large)):
        return None
    vertices, star = halo.vertices.cells[: halo.owned], halo.vertices.star
    touched = np.zeros(halo.vertices.count, dtype=np.int32)
    touched[vertices[large]] = 1
    star.share(touched)
    cells, apexes = pairs_where((touched > 0)[vertices])
    beyond = np.append(halo.cells.extend(squares), 0)[halo.neighbours[cells, apexes]]
    sums = np.column_stack(
        [
            np.bincount(vertices[cells, apexes], values, len(touched))
            for values in (squares[cells], beyond, np.ones(len(cells)))
        ]
    ).astype(float)
    star.share(sums)
    inside, outside, sizes = sums.T
    peaks = (inside > _PEAK * outside) & (sizes <= _MOST_CELLS)
    return np.where(peaks, inside, 0) if anywhere(comm, peaks) else None
