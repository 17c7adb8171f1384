"""Whether the loads can be carried: pieces that nothing holds, and constrained points."""

import math

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import is_zero
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.projection import Part, Projections, load_rule
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.pieces import FloatingPieces

_BALANCED = 1e-8  # of the loads' size: what a user's own subtraction of the mean may leave
_TIGHT = 1e-6  # likewise, what the enclosure of their sum aims at


class UnbalancedError(ValueError):
    """The loads of a piece with only Neumann boundaries do not add up to zero."""


def held_cells(form: WeakForm, cells: CellCoefficients) -> np.ndarray:
    """Whether each owned cell has a Dirichlet facet, or may have a reaction or a Robin term."""
    held = form.supports.firm.any(axis=1)
    if cells.reaction is not None:
        held |= cells.reaction.present
    if cells.robin is not None:
        held[form.supports.natural[0][cells.robin.present]] = True
    return held


class Balance:
    """Making one refuses loads that nothing carries. That, and `loaded_cells`, is collective."""

    def __init__(self, form: WeakForm, cells: CellCoefficients) -> None:
        self._form, supports = form, form.supports
        self._pieces = pieces = FloatingPieces(form.halo, held_cells(form, cells))
        self._unbalanced = self._find_unbalanced() if pieces.count else np.zeros(0, dtype=bool)
        self._pins = self._share_of(supports.points)
        self._pin_counts = np.rint(pieces.sum(self._pins))
        if np.any(self._unbalanced & (self._pin_counts == 0)) and not cells.reasons:
            raise UnbalancedError(
                "the loads on a part of the mesh with no Dirichlet, Robin or reaction term do not "
                "add up to zero, so the problem has no solution. Pass the bcs, if there are any; "
                "for a pure Neumann problem, subtract the mean from the load."
            )

    def loaded_cells(self, noise: float) -> np.ndarray:
        """Whether each owned cell has a constrained point that carries load.

        The one point of a floating piece carries what the piece's loads add up to. Any other
        carries load if its residual is more than ``noise``, and than an inexact solve or a coarse
        quadrature explains, which leave residuals at the free dofs too.
        """
        form, labels, points = self._form, self._pieces.labels, self._form.supports.points
        loaded = np.append(self._unbalanced, False)[labels] & (self._pins > 0)
        others = (self._pins > 0) & ~np.append(self._pin_counts == 1, False)[labels]
        if anywhere(form.comm, others):
            residuals = fem.assemble_vector(form.residual(ufl.TestFunction(form.space)))
            residuals.scatter_reverse(la.InsertMode.add)
            sizes = np.abs(residuals.array[: form.space.dofmap.index_map.size_local])
            free = ~form.supports.constrained[: len(sizes)]
            explained = noise + 1.001 * total(form.comm, sizes[free])
            loaded |= others & (self._share_of(points[sizes[points] > explained]) > 0)
        return loaded

    def _share_of(self, points: np.ndarray) -> np.ndarray:
        """How many of these owned dofs each cell has, each being shared among its cells."""
        form = self._form
        dofs = form.space.dofmap.list[: form.halo.owned]
        if not anywhere(form.comm, len(points)):
            return np.zeros(len(dofs))
        marks = np.zeros((len(form.solution.x.array), 2))
        marks[points, 0], marks[:, 1] = 1, np.bincount(dofs.ravel(), minlength=len(marks))
        form.halo.ghosts(form.space.dofmap.index_map).share(marks)
        return np.sum(marks[dofs, 0] / marks[dofs, 1], axis=1)

    def _find_unbalanced(self) -> np.ndarray:
        """Whether each floating piece's loads provably do not add up to zero."""
        net, sizes, doubt = map(self._pieces.sum, NetLoads(self._form).on_cells())
        return np.abs(net) > _BALANCED * sizes + doubt


class NetLoads:
    """The integrals of a form's loads. Making one, and `on_cells`, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form, self._parts = form, []
        for region in (*form.cell_regions, *form.facet_regions):
            if not is_zero(load := region.integrand.load):
                cells = np.arange(form.halo.owned) if region.facets is None else region.facets[0]
                part = Part(region, load, load_rule(form, region, form.degree))
                self._parts.append((region, cells, Projections(form, [part], 0, (len(cells), 1))))

    def on_cells(self) -> np.ndarray:
        """On each owned cell with its facets: the net load, its size, and its error's bound."""
        form = self._form
        net, sizes, doubt = found = np.zeros((3, form.halo.owned))
        for region, cells, projections in self._parts:
            loads, root = projections.project(), math.sqrt(basix.cell.volume(region.cell_type))
            if loads.missed is not None:
                finite = loads.bounded()[0]
                assert finite.missed is not None
                size = total(
                    form.comm, root * np.abs(finite.modes[:, 0]) + 1e-3 * finite.missed.means
                )
                if not total(form.comm, loads.missed.means) <= _TIGHT * size:
                    loads = projections.refine(loads, Aim(size, _TIGHT))
            np.add.at(net, cells, root * loads.modes[:, 0])
            np.add.at(sizes, cells, root * np.sqrt(loads.modes[:, 0] ** 2 + loads.remainders))
            np.add.at(doubt, cells, 0 if loads.missed is None else loads.missed.means)
        return found
