"""The sizes of the coefficients on each cell, and whether they allow a guarantee."""

import dataclasses
import enum
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.expressions.symbolic import Expr, is_nonnegative, is_zero
from dolfinx_recovery._base.forms.bernstein import Controls, controls_for
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.terms import NONLINEAR
from dolfinx_recovery._base.forms.weak_form import WeakForm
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
    Flag.FOLDED: "The mesh has cells that are not convex.",
    Flag.WEAK: "The diffusion coefficient reaches zero, or cannot be shown to stay above it.",
    Flag.SKEW: "The diffusion coefficient is not symmetric.",
}
_NEGATIVE = "The {} coefficient is negative, or cannot be shown not to be."


@dataclass(frozen=True)
class Absorption:
    """``c`` on each owned cell or ``alpha`` on each natural facet, per unit reference measure.

    Attributes:
        least: A lower bound, and 0 where that would be negative.
        mean: The typical value, and 0 where that would be negative.
    """

    least: np.ndarray
    mean: np.ndarray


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
        self._diffusion = [_Field(form, r, r.integrand.diffusion) for r in form.cell_regions]
        self._reaction, self._robin = (
            [_Field(form, r, c) for r in regions if not is_zero(c := r.integrand.reaction)]
            for regions in (form.cell_regions, form.facet_regions)
        )
        # det J has the degree dim - 1 in each coordinate of a box. Curved cells are only sampled.
        shape = controls_for(geometry.cell_type, 0 if geometry.affine else 2, 0, tighten=1)
        slopes = geometry.element.tabulate(1, shape.points)[1:, :, :, 0].transpose(1, 0, 2)
        exact = not (geometry.affine or geometry.curved)
        self._kernels = Kernels(
            form.comm,
            __file__,
            {
                "points": geometry.points,
                "nodes": geometry.nodes,
                "slopes": np.ascontiguousarray(np.round(slopes, 15)),
                "bernstein": shape.conversion if exact else np.eye(len(slopes)),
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
        reasons = [*form.reasons, *(text for flag, text in _REASONS.items() if found & flag)]
        reaction = self._absorption(self._reaction, cells.volume, "reaction", reasons)
        facets = np.ones(len(form.supports.natural[0]))
        robin = self._absorption(self._robin, facets, "Robin", reasons)
        return dataclasses.replace(
            cells, reaction=reaction, robin=robin, found=found, reasons=tuple(reasons)
        )

    def shape_tensor(self) -> np.ndarray:
        """`CellCoefficients.tensor` for ``a = 1``."""
        cells, dim = np.arange(self._form.halo.owned, dtype=np.int32), self._form.geometry.dim
        return self._run([(cells, np.tile(np.eye(dim).ravel(), (len(cells), 1, 1)), True)]).tensor

    def _measure_diffusion(self) -> CellCoefficients:
        frame = self._form.geometry.frame
        in_plane = None if len(frame) == frame.shape[1] else np.kron(frame, frame)
        cells = self._run(
            (rows, values if in_plane is None else values @ in_plane, field.controls.proven)
            for field in self._diffusion
            for rows, values in field.chunks()
        )
        self._check_finite(self._diffusion, "diffusion")
        return cells

    def _run(self, chunks: Iterable[tuple[np.ndarray, np.ndarray, bool]]) -> CellCoefficients:
        count, dim = self._form.halo.owned, self._form.geometry.dim
        arrays = {name: np.empty((count, dim * (dim + 1) // 2)) for name in ("tensor", "metric")}
        arrays |= {name: np.empty(count) for name in ("floor", "reach", "volume", "least")}
        arrays["flags"] = np.empty(count, dtype=np.int8)
        for cells, values, proven in chunks:
            self._kernels.measure_cells(
                count=len(cells),
                cells=cells,
                values=values,
                controls=values.shape[1],
                # Samples stop just short of the cell's boundary, where a zero looks this small.
                least_floor=1e-12 if proven else 1e-5,
                **arrays,
            )
        return CellCoefficients(**arrays)  # type: ignore[arg-type]

    def _absorption(
        self, fields: list["_Field"], scale: np.ndarray, name: str, reasons: list[str]
    ) -> Absorption | None:
        if not fields:
            return None
        least, mean, negative = np.zeros_like(scale), np.zeros_like(scale), False
        for field in fields:
            safe = is_nonnegative(field.expression)
            for rows, values in field.chunks():
                least[rows], mean[rows] = values.min(axis=(1, 2)), values.mean(axis=(1, 2))
                negative |= not safe and bool(np.any(least[rows] < -1e-12 * np.abs(mean[rows])))
        self._check_finite(fields, name)
        if anywhere(self._form.comm, negative):
            reasons.append(_NEGATIVE.format(name))
        least[least < 1e-12 * mean] = 0
        return Absorption(np.maximum(least, 0) * scale, np.maximum(mean, 0) * scale)

    def _check_finite(self, fields: list["_Field"], name: str) -> None:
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


class _Field:
    """The control values of one coefficient on one region."""

    def __init__(self, form: WeakForm, region: Region, expression: Expr) -> None:
        on_facets, geometry = region.facets is not None, form.geometry
        degree = form.degree_of(expression)
        if on_facets and not geometry.affine:  # the density of a flat facet is at most bilinear
            degree += math.inf if geometry.curved or geometry.warped else 1
        self.controls: Controls = controls_for(region.cell_type, degree, form.fallback_degree)
        self.expression, self.finite = expression, True
        self._sampler = RegionSampler(region, expression, self.controls.points, density=on_facets)

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        self.finite = True
        for rows, samples in self._sampler.chunks():
            if not np.isfinite(samples).all():
                self.finite, samples = False, np.where(np.isfinite(samples), samples, 0)
            yield rows, self.controls(samples)
