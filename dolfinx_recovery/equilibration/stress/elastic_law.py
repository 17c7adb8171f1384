"""The stiffness and the springs of a vector form, as constants that bound them on each cell."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.symbolic import is_zero
from dolfinx_recovery._base.forms.terms import NONLINEAR
from dolfinx_recovery._base.forms.validation import INSTEAD
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery.equilibration.stress.compliance import Compliances, measure_cells
from dolfinx_recovery.equilibration.stress.hulls import Hull, hull_of
from dolfinx_recovery.equilibration.stress.split_element import mandel

WEAK = "The stiffness is not positive definite near {}, or cannot be shown to be."
SKEW = "The stiffness lacks the major symmetry, so the form is not symmetric."
SPRINGS = "The {} term is not symmetric and positive near {}, or cannot be shown to be."

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Weighted:
    """Owned cells, or facets of them, each with a symmetric matrix that weighs displacements.

    Attributes:
        cells: The cell of each.
        corners: The local numbers of its vertices. One row may serve all.
        sizes: Its volume or area.
        matrices: Its matrix. One without the leading axis may serve all.
    """

    cells: np.ndarray
    corners: np.ndarray
    sizes: np.ndarray
    matrices: np.ndarray

    @classmethod
    def of_cells(cls, cells: Compliances, rows: np.ndarray, matrices: np.ndarray) -> "Weighted":
        """Some cells."""
        dim = cells.jacobians.shape[1]
        sizes = np.abs(cells.determinants[rows]) / math.factorial(dim)
        return cls(rows, np.arange(dim + 1)[None], sizes, matrices)

    @classmethod
    def of_facets(
        cls, cells: Compliances, facets: tuple[np.ndarray, ...], matrices: np.ndarray
    ) -> "Weighted":
        """Facets, given as cells and local numbers."""
        (rows, sides), dim = facets, cells.jacobians.shape[1]
        cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
        normals, (i, j) = reference.facet_normals(cell)[sides], np.tril_indices(dim)
        squares = (cells.shapes[rows] * normals[:, i] * normals[:, j]) @ (1 + (i != j))
        sizes = np.abs(cells.determinants[rows]) * np.sqrt(squares) / math.factorial(dim - 1)
        return cls(rows, np.array(basix.topology(cell)[-2])[sides], sizes, matrices)

    def masses(self) -> np.ndarray:
        """The integrals of the products of the hat functions on each."""
        count = self.corners.shape[1]
        return np.multiply.outer(self.sizes, (1 + np.eye(count)) / (count * (count + 1)))

    def normalised(self) -> "Weighted":
        """Those whose matrix is not zero, with the size 1 and the trace 1."""
        traces = np.einsum("cii->c", self.matrices)
        kept = np.flatnonzero(traces > 0)
        corners = np.broadcast_to(self.corners, (len(traces), self.corners.shape[1]))[kept]
        matrices = self.matrices[kept] / traces[kept, None, None]
        return Weighted(self.cells[kept], corners, np.ones(len(kept)), matrices)


@dataclass(frozen=True)
class Material:
    """The coefficients of a vector form.

    Attributes:
        cells: The shapes and compliances. Where nothing is shown of a cell, its floor is set to 1.
        foundation: On all owned cells, a lower bound of the reaction term, if the form has one.
        bedding: On all natural facets, the same for the Robin term.
        typical: Like `springs`, with matrices that are zero only where the terms surely are.
        reasons: What in them stands in the way of a guarantee.
    """

    cells: Compliances
    foundation: Weighted | None
    bedding: Weighted | None
    typical: list[Weighted]
    reasons: tuple[str, ...]

    @property
    def springs(self) -> list[Weighted]:
        """Those of the two that the form has."""
        return [part for part in (self.foundation, self.bedding) if part is not None]


class Stiffness:
    """Samples a vector form's stiffness. Making one, and each method, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form, dim = form, form.geometry.dim
        # Strains have the cells' dimension, also on a planar mesh with three coordinates.
        slopes = (mandel(dim) @ form.geometry.frame.T).reshape(len(mandel(dim)), -1)
        pairs = np.einsum("sa,tb->abst", slopes, slopes).reshape(slopes.shape[1] ** 2, -1)
        swapped = np.einsum("sa,tb->abts", slopes, slopes).reshape(pairs.shape)
        lower = np.ravel_multi_index(np.tril_indices(len(slopes)), (len(slopes),) * 2)
        self._packing = (pairs + swapped)[:, lower] / 2
        self._skew, self._turning = pairs - swapped, np.eye(len(pairs)) - pairs @ pairs.T
        self._fields = [hull_of(form, r, r.integrand.diffusion) for r in form.cell_regions]

    def moduli(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of cells with their packed control values, after the checks of `check`."""
        for field in self._fields:
            packing = field.spread @ self._packing
            for rows, values in field.chunks():
                yield rows, values @ packing

    def check(self) -> list[str]:
        """Refuse what is not elasticity, and make the sign positive. Returns the reasons."""
        form, skew, turning, signs = self._form, False, False, set()
        diagonal = np.eye(len(mandel(form.geometry.dim)))
        traces = self._packing @ diagonal[np.tril_indices(len(diagonal))]
        for field in self._fields:
            tests = [field.spread @ t for t in (self._skew, self._turning)]
            tests = [test[:, np.abs(test).max(axis=0) > 1e-14] for test in tests]
            for _, values in field.chunks():
                sizes = values @ (field.spread @ traces)
                signs |= {sign for sign in (-1, 1) if np.any(sign * sizes > 0)}
                noise = _ROUNDING * np.abs(sizes)[..., None]
                skew |= bool(np.any(np.abs(values @ tests[0]) > noise))
                turning |= bool(np.any(np.abs(values @ tests[1]) > noise))
        if NONLINEAR not in form.reasons:
            check_finite(form, self._fields, "stiffness")
            if anywhere(form.comm, turning):
                raise NotImplementedError(
                    "the system is not linear elasticity: its stress is not symmetric, or changes "
                    f"when the body turns, as that of inner(grad(u), grad(v)) does. {INSTEAD}"
                )
        if not anywhere(form.comm, 1 in signs):
            form.sign.value = -form.sign.value
        return [SKEW] if anywhere(form.comm, skew) and NONLINEAR not in form.reasons else []

    def uncertainties(self) -> np.ndarray:
        """How far the stiffness of each cell may be from the hull of its control values."""
        radii = np.zeros(self._form.halo.owned)
        for field in self._fields:
            radii[field.rows] = field.radii()
        return radii


class Materials:
    """Measures the coefficients of a vector form. Making one, and `measure`, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form, self._stiffness = form, Stiffness(form)
        self._foundation, self._bedding = (
            [hull_of(form, r, c) for r in regions if not is_zero(c := r.integrand.reaction)]
            for regions in (form.cell_regions, form.facet_regions)
        )

    def measure(self) -> Material:
        """The coefficients for the form's present values."""
        form, reasons = self._form, self._stiffness.check()
        cells = measure_cells(form.geometry, self._stiffness.moduli())
        lengths = np.einsum("cij,cij->c", cells.jacobians, cells.jacobians)
        if anywhere(
            form.comm, np.abs(cells.determinants) <= 1e-14 * lengths ** (form.geometry.dim / 2)
        ):
            raise ValueError("the mesh has a flat cell, with no area or volume: repair the mesh.")
        floors = cells.floors - self._stiffness.uncertainties() * cells.softness()
        if anywhere(form.comm, weak := ~(floors > 1e-12)):
            reasons.append(WEAK.format(place_of(form.mesh, weak)))
        cells = dataclasses.replace(cells, floors=np.where(weak, 1, floors))

        foundation, bedding, typical = None, None, []
        if self._foundation:
            rows = np.arange(form.halo.owned)
            least, means = self._least(self._foundation, rows, "reaction", reasons)
            foundation = Weighted.of_cells(cells, rows, least)
            typical.append(dataclasses.replace(foundation, matrices=means))
        if self._bedding:
            least, means = self._least(self._bedding, form.supports.natural[0], "spring", reasons)
            bedding = Weighted.of_facets(cells, form.supports.natural, least)
            typical.append(dataclasses.replace(bedding, matrices=means))
        return Material(cells, foundation, bedding, typical, tuple(reasons))

    def _least(
        self, fields: list[Hull], cells: np.ndarray, name: str, reasons: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each cell or facet, a semidefinite matrix below all of its own; and a mean."""
        form, dim = self._form, self._form.geometry.dim
        least, failed = np.zeros((len(cells), dim, dim)), np.zeros(form.halo.owned, dtype=bool)
        means = least.copy()
        for field in fields:
            radii = np.zeros(len(cells))
            radii[field.rows] = field.radii()
            for rows, values in field.chunks():
                matrices = (values @ field.spread).reshape(*values.shape[:2], dim, dim)
                noise = _ROUNDING * np.abs(matrices).max(axis=(1, 2, 3))
                lowest = np.linalg.eigvalsh(matrices)[..., 0].min(axis=1) - radii[rows]
                skew = np.abs(matrices - matrices.swapaxes(2, 3)).max(axis=(1, 2, 3))
                wrong = ~(lowest >= -noise) | (skew > noise)
                failed[cells[rows[wrong]]] = True
                # Multiples of one matrix, such as k n n^T, have no eigenvalue to go by.
                mean, traces = matrices.mean(axis=1), np.einsum("cqii->cq", matrices)
                means[rows] = mean + np.multiply.outer(np.minimum(radii[rows], 1e100), np.eye(dim))
                shares = traces / np.maximum(traces.mean(axis=1, keepdims=True), 1e-300)
                gaps = np.abs(matrices - shares[..., None, None] * mean[:, None]).max(
                    axis=(1, 2, 3)
                )
                least[rows] = np.where(
                    ((gaps <= noise) & (radii[rows] == 0) & ~wrong)[:, None, None],
                    np.maximum(shares.min(axis=1), 0)[:, None, None] * mean,
                    np.multiply.outer(np.where(lowest > 0, lowest, 0), np.eye(dim)),
                )
        check_finite(form, fields, name)
        if anywhere(form.comm, failed):
            reasons.append(SPRINGS.format(name, place_of(form.mesh, failed)))
        return least, means


def check_finite(form: WeakForm, fields: list[Hull], name: str) -> None:
    """Refuse a coefficient that was NaN or infinite when it was last sampled. Collective."""
    if anywhere(form.comm, [not field.finite for field in fields]):
        raise ValueError(f"the {name} coefficient is NaN or infinite somewhere: check its data.")
