"""Sample expressions so that an identity between the samples shows one between the expressions.

A polynomial of modest degree that vanishes at generic points is zero. Other data can hide between
any points, as a narrow peak does. So each part that is no polynomial is also taken for a further
unknown, and shifted by a generic amount: only what cancels in form then still cancels.
"""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute, whole_exponent
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region, RegionSampler
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference

SAME = 1e-11
"""Samples that differ by less than this share of their size are the same but for rounding."""

_MODEST = 8
_FUNCTIONS = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.Conditional,
    classes.MinValue,
    classes.MaxValue,
)


def generic_points(cell: basix.CellType, degree: int) -> np.ndarray:
    """The points of a rule, each moved a little way towards a random point of the cell."""
    points, corners = reference.quadrature(cell, degree).points, basix.geometry(cell)
    mixtures = np.random.default_rng(0).dirichlet(np.ones(len(corners)), len(points))
    return 0.9 * points + 0.1 * mixtures @ corners


class Probe:
    """Some scalars at some points of each cell or facet of a region. Making one is collective."""

    def __init__(
        self, form: WeakForm, region: Region, scalars: Sequence[Expr], points: np.ndarray
    ) -> None:
        plain = {scalar: expand_indices(scalar) for scalar in dict.fromkeys(scalars)}
        self._columns = [list(plain).index(scalar) for scalar in scalars]
        self._shifts: dict[Expr, fem.Constant] = {}
        self._sizes: list[float] = []
        nodes = dict.fromkeys(n for scalar in plain.values() for n in unique_post_traversal(scalar))
        shifted: dict[Expr, Expr] = {}
        for node in nodes:
            if (part := _opaque_part(node)) is not None and form.degree_of(part) > _MODEST:
                if (shift := self._shift_of(form, region, part)) is not None:
                    factor = node.ufl_operands[0] if isinstance(node, classes.Division) else None
                    shifted[node] = (
                        part + shift
                        if factor is None
                        else substitute(factor, shifted) * (part + shift)
                    )
        vector = ufl.as_vector([substitute(scalar, shifted) for scalar in plain.values()])
        self._sampler = RegionSampler(region, vector, points)

    def rounds(self) -> Iterator[int]:
        """Sets the shifts for each round in turn. The first has none."""
        sizes, rng = np.array(self._sizes), np.random.default_rng(1)
        scales = [np.zeros(1), sizes, np.ones(1)]
        for number, scale in enumerate(scales if len(sizes) else scales[:1]):
            amounts = scale * rng.uniform(0.5, 1, len(sizes))
            for shift, amount in zip(self._shifts.values(), amounts, strict=True):
                shift.value = amount
            yield number

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of the region's rows, each with its values ``(rows, points, scalars)``."""
        for rows, values in self._sampler.chunks():
            yield rows, values[:, :, self._columns]

    def _shift_of(self, form: WeakForm, region: Region, part: Expr) -> fem.Constant | None:
        """None for a part that is a polynomial on each entity, such as a jump along facets."""
        if part not in self._shifts:
            enclosure = enclosure_on(form, region, part)
            found = [bounds[:, 0] for _, bounds in enclosure.on_entities([4], sharp=True)]
            bounds = np.abs(np.concatenate([np.zeros((0, 3)), *found]))
            sizes = np.where(np.isfinite(bounds[:, :2]), bounds[:, :2], 0).max(axis=1)
            if not anywhere(form.comm, ~(bounds[:, 2] <= 1e-14 * sizes)):
                return None
            self._shifts[part] = fem.Constant(form.mesh, np.float64(0))
            self._sizes.append(largest(form.comm, sizes))
        return self._shifts[part]


def _opaque_part(node: Expr) -> Expr | None:
    """The node if it is no sum, product or small power; or the reciprocal that it multiplies."""
    if isinstance(node, classes.Division):
        return 1 / node.ufl_operands[1]
    if isinstance(node, classes.Power):
        return None if 0 < whole_exponent(node) <= _MODEST else node
    return node if isinstance(node, _FUNCTIONS) else None
