"""A few tensors for each cell or facet, whose convex hull holds all values of a coefficient."""

import functools
import itertools
import math
from collections.abc import Iterator

import basix
import numpy as np
import ufl
from ufl import classes

from dolfinx_recovery._base.enclosure.ranges import ranges
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure
from dolfinx_recovery._base.expressions.symbolic import Expr, is_zero
from dolfinx_recovery._base.expressions.tensors import entries
from dolfinx_recovery._base.forms.bernstein import HIGHEST, Controls, controls_for
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference

_FITTED = 3
_MODULI = 2  # more would vary together, and the box of their ranges would leave their curve


class Hull:
    """The Bernstein coefficients of a tensor's distinct entries, or of cubics that are near them.

    Making one, and `radii`, is collective.

    Attributes:
        spread: The matrix from the distinct entries to all of them.
        finite: Whether the last values all were. The others are given as zeros.
    """

    def __init__(
        self, form: WeakForm, region: Region, scalars: list[Expr], spread: np.ndarray
    ) -> None:
        self._form, self._region, self._values = form, region, ufl.as_vector(scalars)
        self.rows, self.spread, self.finite = region.rows, spread, True
        degree, cell = form.degree_of(self._values), region.cell_type
        self._exact = degree <= HIGHEST
        self._controls = controls_for(cell, int(degree)) if self._exact else _of_a_cubic(cell)
        self._sampler = RegionSampler(region, self._values, self._controls.points)

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of the region's rows, each with its values ``(rows, controls, entries)``."""
        self.finite = True
        for rows, samples in self._sampler.chunks():
            if not np.isfinite(samples).all():
                self.finite, samples = False, np.where(np.isfinite(samples), samples, 0)
            yield rows, self._controls(samples)

    def radii(self) -> np.ndarray:
        """How far each row's tensors may be from the hull of its values."""
        radii = np.zeros(len(self.rows))
        if not self._exact:
            # The samples are as near some cubic as the data is, and their fit reproduces it.
            growth = 1 + _lebesgue_constant(self._region.cell_type)
            for at, bounds in self._enclosure.on_entities((_FITTED,)):
                radii[at] = growth * np.sqrt(bounds[..., 2] ** 2 @ self.spread.sum(axis=1))
        return radii

    @functools.cached_property
    def _enclosure(self) -> Enclosure:
        return enclosure_on(self._form, self._region, self._values)


class ModulusHull(Hull):
    """For polynomial tensors times some moduli that are none, such as Young's ``E(x)``.

    The moduli take the ends of their ranges. So they may jump, and a small shear modulus is not
    lost in the uncertainty of a large bulk modulus.

    Args:
        form: The form.
        region: Its region.
        moduli: The moduli.
        factors: The distinct entries without any of them, and then what multiplies each.
        spread: As for `Hull`.
    """

    def __init__(
        self,
        form: WeakForm,
        region: Region,
        moduli: list[Expr],
        factors: list[Expr],
        spread: np.ndarray,
    ) -> None:
        super().__init__(form, region, factors, spread)
        centre = basix.geometry(region.cell_type).mean(axis=0, keepdims=True)
        self._moduli = enclosure_on(form, region, ufl.as_vector(moduli))
        self._typical = RegionSampler(region, ufl.as_vector(moduli), centre)
        self._corners = np.array(list(itertools.product([False, True], repeat=len(moduli))))

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Those of the factors, at each corner of the box of the moduli's ranges."""
        ends = np.array(ranges(self._moduli))
        for rows, samples in self._typical.chunks() if not np.isfinite(ends).all() else ():
            at = np.searchsorted(self.rows, rows)
            ends[:, at] = np.where(np.isfinite(ends[:, at]), ends[:, at], samples[:, 0])
        for rows, values in super().chunks():
            low, high = np.nan_to_num(ends[:, np.searchsorted(self.rows, rows), None], posinf=0)
            weights = np.insert(np.where(self._corners, high, low), 0, 1, axis=2)
            factors = values.reshape(*values.shape[:2], weights.shape[2], len(self.spread))
            yield rows, (weights[:, None] @ factors).reshape(len(rows), -1, len(self.spread))

    def radii(self) -> np.ndarray:
        """Zero, or infinite where a modulus cannot be enclosed."""
        return np.where(np.isfinite(ranges(self._moduli)).all(axis=(0, 2)), 0, np.inf)


def hull_of(form: WeakForm, region: Region, expression: Expr) -> Hull:
    """The hull that suits a tensor on a region. Collective."""
    scalars, spread = distinct_entries(expression)
    terms: list[dict] = []
    for scalar in scalars:
        terms.append(_by_modulus(form, scalar))
        moduli = list(dict.fromkeys(key for term in terms for key in term if key is not None))
        if len(moduli) > _MODULI:
            return Hull(form, region, scalars, spread)
    factors = [term.get(key, ufl.zero()) for key in (None, *moduli) for term in terms]
    if moduli and form.degree_of(ufl.as_vector(factors)) <= HIGHEST:
        return ModulusHull(form, region, moduli, factors, spread)
    return Hull(form, region, scalars, spread)


def distinct_entries(expression: Expr) -> tuple[list[Expr], np.ndarray]:
    """At least one scalar, and the matrix from those to all of a tensor's entries."""
    scalars = list(entries(expression).flat)
    distinct = list(dict.fromkeys(x for x in scalars if not is_zero(x))) or [ufl.as_ufl(1.0)]
    return distinct, np.array([[x == y for x in scalars] for y in distinct], dtype=float)


def _by_modulus(form: WeakForm, scalar: Expr) -> dict[Expr | None, Expr]:
    """A scalar as a sum of polynomials, each times a modulus that is none, or times ``None``."""
    if form.degree_of(scalar) < math.inf:
        return {None: scalar}
    if isinstance(scalar, classes.Sum):
        first, second = (_by_modulus(form, part) for part in scalar.ufl_operands)
        return {key: first.get(key, 0) + second.get(key, 0) for key in first | second}
    if isinstance(scalar, classes.Product):
        factor, rest = sorted(scalar.ufl_operands, key=form.degree_of)
        if form.degree_of(factor) < math.inf:
            return {key: factor * part for key, part in _by_modulus(form, rest).items()}
    if isinstance(scalar, classes.Division) and form.degree_of(scalar.ufl_operands[1]) == 0:
        above, below = scalar.ufl_operands
        return {key: part / below for key, part in _by_modulus(form, above).items()}
    return {scalar: ufl.as_ufl(1.0)}


@functools.cache
def _of_a_cubic(cell: basix.CellType, tighten: int = 1) -> Controls:
    """The controls of the projection, by a rule whose points keep off a jump along a facet."""
    rule, cubic = reference.quadrature(cell, 2 * _FITTED), controls_for(cell, _FITTED, tighten)
    modes = reference.orthonormal(cell, _FITTED, cubic.points)
    return Controls(rule.points, cubic(modes.T @ reference.projector(cell, _FITTED, rule)))


@functools.cache
def _lebesgue_constant(cell: basix.CellType) -> float:
    """At least the size of that projection, for samples of size 1."""
    controls = _of_a_cubic(cell, HIGHEST // _FITTED)
    return float(np.abs(controls(np.eye(len(controls.points)))).sum(axis=1).max())
