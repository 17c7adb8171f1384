"""How far a flux is from the raw one, from balance, and from the natural boundary's data."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.forms.coefficients import CellCoefficients, Flag, reference_tensor
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.flux_enclosure import FluxEnclosure, is_exact
from dolfinx_recovery.equilibration.flux_space import FluxSpace
from dolfinx_recovery.equilibration.projected_data import Data, flux_rule
from dolfinx_recovery.equilibration.reference_tables import Tables


class CellNorms(NamedTuple):
    """A flux on each owned cell.

    Attributes:
        distances: The norm of ``a^(-1/2) (flux - raw flux)``.
        means: The integral of the imbalance ``load + div(flux)``.
        squares: The squared norm of the rest of the imbalance's projection.
    """

    distances: np.ndarray
    means: np.ndarray
    squares: np.ndarray


class Norms:
    """Measures fluxes from their DOLFINx dofs. Making one is collective."""

    def __init__(self, form: WeakForm, tables: Tables, space: FluxSpace, varying: bool) -> None:
        self._form, self._tables, self._space = form, tables, space
        self._kernels = Kernels(
            form.comm,
            __file__,
            tables.arrays,
            **tables.sizes,
            DOFS=tables.element.size,
            MODES=tables.element.fields.shape[1],
        )
        self._quadratures = [self._quadrature(r) for r in form.cell_regions] if varying else None

    def measure(self, flux: fem.Function, data: Data, cells: CellCoefficients) -> CellNorms:
        """How a flux fares on each cell."""
        distances, means, squares = np.empty((3, len(data.raw)))
        arrays = {"metric": cells.metric, "distances": distances}
        for rows, distance in self._chunks(data.raw, cells):
            chunk = {"count": len(rows), "cells": rows, "dofs": self._space.read(flux, rows)}
            distance(**chunk, **arrays)
            self._kernels.find_imbalance(
                **chunk, loads=data.cells.modes, means=means, squares=squares
            )
        return CellNorms(distances, means * math.sqrt(self._tables.volume), squares)

    def gaps(self, flux: fem.Function, data: Data, cells: np.ndarray) -> np.ndarray:
        """The flux less the raw one on some cells, ``(cells, dim, modes)``, unless that varies."""
        raw = data.raw[cells].reshape(len(cells), self._tables.sizes["RAW"])
        known = np.hstack([self._space.read(flux, cells), raw])
        return np.einsum("imz,cz->cim", self._tables.arrays["to_gap"], known)

    def enclose(
        self, flux: fem.Function, cells: CellCoefficients, distances: np.ndarray, aim: Aim
    ) -> np.ndarray | None:
        """What the distances that `measure` found may lack, unless they are exact. Collective.

        Where that is more than the aim allows, they are found again, in place.
        """
        if not self._enclosures:
            return None
        slack = np.zeros(len(distances))
        for overall in (True, False):
            used = [each.add_slack(distances, cells, slack, overall) for each in self._enclosures]
            with np.errstate(over="ignore", invalid="ignore"):
                added = slack * (2 * distances + slack)
            bounded, everything = reduce(
                self._form.comm, [added[added < np.inf].sum(), added.sum()]
            )
            if not any(used) or everything <= aim.share * aim.size**2 / 4:
                break
        tolerance = max(2 * aim.share * aim.size**2, 1e-12 * bounded, 1e-200)
        if not everything <= tolerance:
            dofs_on = functools.partial(self._space.read, flux)
            for enclosure in self._enclosures:
                each = tolerance / len(self._enclosures)
                enclosure.refine(dofs_on, distances, slack, cells, each)
        return slack

    @functools.cached_property
    def _enclosures(self) -> list[FluxEnclosure]:
        form = self._form
        inexact = [region for region in form.cell_regions if not is_exact(form, region)]
        return [FluxEnclosure(form, region, self._tables.element) for region in inexact]

    def misfit(
        self, flux: fem.Function, loads: np.ndarray, jumps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """On each natural facet, the integral and the squared norm of ``load - flux . n``.

        On a side of an interior facet, only its own part of the flux's ``jumps`` counts.
        """
        cells, sides = self._form.supports.natural
        traces = self._space.read(flux, cells) @ self._tables.facet_traces.transpose(0, 2, 1)
        traces = traces[sides, np.arange(len(sides))]
        traces[self._form.supports.sheets] = jumps
        misfits = loads - traces
        return misfits[:, 0] * math.sqrt(self._tables.facet_volume), np.sum(misfits**2, axis=1)

    def _chunks(
        self, raw: np.ndarray, cells: CellCoefficients
    ) -> Iterator[tuple[np.ndarray, Callable[..., None]]]:
        """Runs of cells, each with the kernel that finds its distances."""
        if self._quadratures is None:
            for rows in self._space.chunks():
                yield rows, functools.partial(self._kernels.plain_distance, raw=raw)
            return
        floor = np.where(cells.flags & Flag.WEAK, 0, cells.floor)
        for sampler, polynomial, tables in self._quadratures:
            kernel = functools.partial(
                self._kernels.varying_distance, floor=floor if polynomial else None, **tables
            )
            for rows, values in sampler.chunks():
                yield rows, functools.partial(kernel, values=values, points=values.shape[1])

    def _quadrature(self, region: Region) -> tuple[RegionSampler, bool, dict[str, np.ndarray]]:
        form, integrand = self._form, region.integrand
        rule = flux_rule(form, region)
        flux = ufl.JacobianInverse(form.mesh) * integrand.flux
        values = ufl.as_vector([*flux, *reference_tensor(form, region)])
        basis = self._tables.element.basix.tabulate(0, rule.points)[0].transpose(0, 2, 1)
        return (
            RegionSampler(region, values, rule.points, density=True),
            form.geometry.affine and form.degree_of(integrand.diffusion) < math.inf,
            {"basis": np.ascontiguousarray(basis), "weights": rule.weights},
        )
