"""The sizes of the coefficients on each cell, and whether they allow a guarantee."""

import dataclasses
import enum
import functools
from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.enclosure.ranges import least_values, ranges
from dolfinx_recovery._base.expressions.symbolic import Expr, is_nonnegative, is_zero
from dolfinx_recovery._base.forms import bernstein
from dolfinx_recovery._base.forms.coefficient_fields import CoefficientField, with_generic_branches
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.terms import NONLINEAR
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery._base.native.loader import Kernels


class Flag(enum.IntFlag):
    """What the kernel notes of a cell, as in coefficients.c."""

    MIRRORED = 1
    FLAT = 2
    FOLDED = 4
    WEAK = 8
    NEGATIVE = 16
    SKEW = 32
    ANISOTROPIC = 64


_REASONS = {
    Flag.FOLDED: "The mesh has cells that are not convex, or whose map may fold, as at {}.",
    Flag.WEAK: "The diffusion coefficient reaches zero near {}, or cannot be shown to stay above.",
    Flag.SKEW: "The diffusion coefficient is not symmetric, as at {}.",
}
_NEGATIVE = "The {} coefficient is negative near {}, or cannot be shown not to be."
_NOT_COERCIVE = {
    "reaction": "With convection, the form may not be coercive: c - div(b) / 2 is negative near "
    "{}, or cannot be shown not to be.",
    "Robin": "With convection, the form may not be coercive: alpha + b.n / 2 is negative near {}, "
    "as on an inflow with no Dirichlet condition, or cannot be shown not to be.",
}
_NOISE = 1e-13  # of a velocity's size: what rounding leaves of its flow through a wall or a cell
_MEASURED = ("tensor", "metric", "floor", "reach", "volume", "least", "flags")
_DOUBTFUL = 0.1  # a `floor` below which an enclosure on the whole cell may be too coarse


@dataclass(frozen=True)
class Absorption:
    """``c`` on each owned cell or ``alpha`` on each natural facet, per unit reference measure.

    Attributes:
        least: A lower bound, and 0 where that would be negative.
        mean: The typical value, and 0 where that would be negative.
        most: On affine cells and on facets, an upper bound.
        present: Whether it may be positive anywhere.
    """

    least: np.ndarray
    mean: np.ndarray
    most: np.ndarray
    present: np.ndarray


@dataclass(frozen=True)
class CellCoefficients:
    """The coefficients on each owned cell. ``A`` is ``a`` carried to the reference cell.

    Attributes:
        tensor: The mean of ``A``, as a lower triangle.
        metric: The mean of the inverse of ``A``, likewise.
        floor: ``a`` is at least this times its mean, on the whole cell.
        reach: With ``A`` on the reference cell, the Poincaré constant is at most this over pi.
        volume: A lower bound of ``|det J|``.
        least: A lower bound of the eigenvalues of ``a``.
        flags: Bits of `Flag`.
        reaction: ``c``, if the form has it.
        robin: ``alpha``, if the form has it.
        found: The flags that are set on any cell of any rank.
        reasons: All that stands in the way of a guarantee, the form's own reasons included.
    """

    tensor: np.ndarray
    metric: np.ndarray
    floor: np.ndarray
    reach: np.ndarray
    volume: np.ndarray
    least: np.ndarray
    flags: np.ndarray
    reaction: Absorption | None = None
    robin: Absorption | None = None
    found: int = 0
    reasons: tuple[str, ...] = ()


class Coefficients:
    """Measures the coefficients of a form. Making one, and each method, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form, geometry = form, form.geometry
        self._diffusion = [
            CoefficientField(form, r, r.integrand.diffusion) for r in form.cell_regions
        ]
        self._reaction, self._robin = (
            [
                CoefficientField(form, r, c)
                for r in regions
                if not is_zero(c := r.integrand.reaction)
            ]
            for regions in (form.cell_regions, form.facet_regions)
        )
        self._generic = [
            RegionSampler(field.region, with_generic_branches(field.expression, form), points)
            for field in self._diffusion
            if field.enclosure is not None and not _is_symmetric(field.enclosure.results)
            for points in [reference.quadrature(geometry.cell_type, 2 * form.degree + 2).points]
        ]
        order, dim = geometry.element.degree if geometry.curved else 1, geometry.dim
        degree = dim * (order - 1) if geometry.simplex else max(dim * order - 1, 2)
        shape = bernstein.controls_for(geometry.cell_type, 0 if geometry.affine else degree, 1)
        slopes = geometry.element.tabulate(1, shape.points)[1:, :, :, 0].transpose(1, 0, 2)
        conversion = np.eye(len(slopes)) if shape.conversion is None else shape.conversion
        self._kernels = Kernels(
            form.comm,
            __file__,
            {
                "points": geometry.points,
                "nodes": geometry.nodes,
                "slopes": np.ascontiguousarray(np.round(slopes, 15)),
                "hull": np.ascontiguousarray(np.tensordot(conversion, slopes, 1)),
                "bernstein": conversion,
            },
            DIM=geometry.dim,
            SIMPLEX=geometry.simplex,
            NODES=geometry.element.dim,
            JACOBIANS=len(slopes),
        )

    def measure(self) -> CellCoefficients:
        """Evaluate the coefficients, and set the form's sign so that ``a`` is positive."""
        form = self._form
        cells = self._measure_diffusion()
        if not anywhere(form.comm, cells.flags & Flag.NEGATIVE == 0):
            form.sign.value = -form.sign.value
            cells = self._measure_diffusion()
        bits = int(np.bitwise_or.reduce(cells.flags, initial=0))
        found = int(reduce(form.comm, [bits & flag for flag in Flag], MPI.MAX).sum())
        if found & Flag.FLAT:
            raise ValueError("the mesh has a flat cell, with no area or volume: repair the mesh.")
        reasons = [*form.reasons]
        for flag, text in _REASONS.items():
            reasons += (
                [text.format(place_of(form.mesh, cells.flags & flag))] if found & flag else []
            )
        rows, noise = form.supports.natural[0], np.broadcast_to(0.0, len(cells.volume))
        if form.speed:
            noise = _NOISE * form.speed * cells.volume ** (-1 / form.geometry.dim)
        reaction = self._absorption(self._reaction, cells.volume, noise, "reaction", reasons)
        noise = noise[rows] * cells.volume[rows]
        robin = self._absorption(self._robin, np.ones(len(rows)), noise, "Robin", reasons)
        return dataclasses.replace(
            cells, reaction=reaction, robin=robin, found=found, reasons=tuple(reasons)
        )

    def shape_tensor(self) -> np.ndarray:
        """`CellCoefficients.tensor` for ``a = 1``."""
        cells, dim = np.arange(self._form.halo.owned, dtype=np.int32), self._form.geometry.dim
        return self._run([(cells, np.tile(np.eye(dim).ravel(), (len(cells), 1, 1)))]).tensor

    def _measure_diffusion(self) -> CellCoefficients:
        form, dim = self._form, self._form.geometry.dim
        enclosed = [field for field in self._diffusion if field.enclosure is not None]
        means = np.zeros((form.halo.owned if enclosed else 0, dim * dim))
        cells = self._run(chunk for field in self._diffusion for chunk in field.matrices(means))
        self._check_finite(self._diffusion, "diffusion")
        doubtful = (cells.floor < _DOUBTFUL) | (cells.flags & Flag.WEAK > 0)
        for field in enclosed if anywhere(form.comm, doubtful) else ():
            rows, floors = field.floors(doubtful, means)
            shares = np.clip(floors, 0, 1)[:, None, None] * [[1], [-1]] + [[0], [2]]
            self._run([(rows, shares * means[rows, None])], cells)
        for rows, values in (chunk for sampler in self._generic for chunk in sampler.chunks()):
            matrices = values.reshape(len(rows), -1, dim, dim)
            skew = np.abs(matrices - matrices.swapaxes(2, 3)).max(axis=(1, 2, 3))
            cells.flags[rows[skew > 1e-13 * np.abs(values).max(axis=(1, 2))]] |= Flag.SKEW
        return cells

    def _run(
        self, chunks: Iterable[tuple[np.ndarray, np.ndarray]], into: CellCoefficients | None = None
    ) -> CellCoefficients:
        count, dim = self._form.halo.owned, self._form.geometry.dim
        if into is None:
            arrays = {name: np.empty((count, dim * (dim + 1) // 2)) for name in _MEASURED[:2]}
            arrays |= {name: np.empty(count) for name in _MEASURED[2:-1]}
            into = CellCoefficients(**arrays, flags=np.empty(count, dtype=np.int8))  # type: ignore[arg-type]
        arrays = {name: getattr(into, name) for name in _MEASURED}
        for cells, values in chunks:
            self._kernels.measure_cells(
                count=len(cells), cells=cells, values=values, controls=values.shape[1], **arrays
            )
        return into

    def _absorption(
        self,
        fields: list[CoefficientField],
        scale: np.ndarray,
        noise: np.ndarray,
        name: str,
        reasons: list[str],
    ) -> Absorption | None:
        if not fields:
            return None
        form, (least, mean, most) = self._form, np.zeros((3, len(scale)))
        for field in fields:
            for rows, values in field.samples():
                least[rows], most[rows] = values.min(axis=(1, 2)), values.max(axis=(1, 2))
                mean[rows] = values.mean(axis=(1, 2))
            rows, safe = field.region.rows, is_nonnegative(field.expression)
            if field.enclosure is not None:
                least[rows], most[rows] = (end[:, 0] for end in ranges(field.enclosure))
                doubtful = (least[rows] < -1e-12 * np.abs(mean[rows]) - noise[rows]) & (not safe)
                ends = functools.partial(_scalar_ends, noise[rows])
                at, found = least_values(field.enclosure, doubtful, ends, strict=False)
                least[rows[at]] = found - noise[rows[at]]
            if safe:
                least[rows] = np.maximum(least[rows], 0)
        self._check_finite(fields, name)
        if anywhere(form.comm, negative := least < -1e-12 * np.abs(mean) - noise):
            facets = fields[0].region.facets
            if facets is not None:
                negative = np.bincount(facets[0], negative, form.halo.owned) > 0
            text = _NOT_COERCIVE[name] if form.convective else _NEGATIVE.format(name, "{}")
            reasons.append(text.format(place_of(form.mesh, negative)))
        least[least < 1e-12 * mean + noise] = 0
        least, mean, largest = (np.maximum(each, 0) * scale for each in (least, mean, most))
        return Absorption(least, mean, largest, most > noise)

    def _check_finite(self, fields: list[CoefficientField], name: str) -> None:
        # The derivative of a nonlinear law may be undefined where the law itself is not.
        broken = anywhere(self._form.comm, [not field.finite for field in fields])
        if broken and NONLINEAR not in self._form.reasons:
            raise ValueError(
                f"the {name} coefficient is NaN or infinite somewhere: check its data."
            )


def reference_tensor(form: WeakForm, region: Region) -> list[Expr]:
    """The lower triangle of ``K a K^T``, which times ``|det J|`` is ``a`` on the reference cell."""
    inverse = ufl.JacobianInverse(form.mesh)
    tensor = inverse * region.integrand.diffusion * inverse.T
    rows, columns = np.tril_indices(form.geometry.dim)
    return [
        (tensor[i, j] + tensor[j, i]) / 2
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
    ]


def _is_symmetric(entries: list[int]) -> bool:
    matrix = np.reshape(entries, (round(len(entries) ** 0.5), -1))
    return np.array_equal(matrix, matrix.T)


def _scalar_ends(
    shifts: np.ndarray, rows: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return bounds[:, 0, 0] + shifts[rows], bounds[:, 0, 1] + shifts[rows]
