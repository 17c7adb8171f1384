"""What the loads do within a step, beyond their parabola through its three Gauss times."""

import math
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute, terminals
from dolfinx_recovery._base.forms.projection import enclosure_on
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery.bounds.transient.levels import Source, Span, copy_of, values_of

UNBOUNDED = "A load cannot be enclosed in time near {}, between the times {:.6g} and {:.6g}."

# Root mean squares on (-1, 1): of the cubic s^3 - 0.6 s, which is zero at Gauss's points; of that
# times s; and of its integral, which is zero at both ends.
CUBIC, _QUARTIC, INTEGRATED = (math.sqrt(n / 7875) for n in (180, 92, 8))


class Rest(NamedTuple):
    """The remainder: a load times the cubic, plus a rest.

    Attributes:
        ripple: The dual norm of that load on modes that decay within the step's length, and the
            root of that length times its norm on the others, are at most this.
        on_values: In the root mean square over the step, the rest's work on ``e`` is at most this
            times the capacity's norm of ``e``,
        on_slopes: plus this times its energy norm.
    """

    ripple: float
    on_values: float
    on_slopes: float
    reasons: tuple[str, ...]


class Remainder:
    """Encloses it. All is collective.

    Args:
        form: The form, whose Functions and Constants are copies.
        clock: The one that holds the time.
        polynomial: Those that stand for the solution, in which the loads are affine.
    """

    def __init__(self, form: WeakForm, clock: fem.Constant, polynomial: list[Expr]) -> None:
        self._form, self._clock = form, clock
        self._phase, self._half = (fem.Constant(form.mesh, np.float64(0)) for _ in range(2))
        zeros = {part: ufl.zero(*part.ufl_shape) for x in polynomial for part in (x, ufl.grad(x))}
        self._loads = [
            (region, substitute(region.integrand.load, zeros))
            for region in (*form.cell_regions, *form.facet_regions)
        ]
        self._leaves = {leaf for _, load in self._loads for leaf in terminals(load)}
        self._powers: dict[Source, list[Source]] = {}  # what multiplies the phase, and its square
        self._enclosures = self._enclose()

    def on(self, span: Span, capacity: np.ndarray, reach: np.ndarray) -> Rest:
        """For a step, given `Capacity.least` and `CellCoefficients.reach`."""
        form, volume = self._form, basix.cell.volume(self._form.geometry.cell_type)
        self._follow(span)
        values, slopes = found = np.zeros((2, 2, form.halo.owned))
        for region, enclosure in self._enclosures:
            sizes, cells = _split(enclosure.in_time(self._phase)), enclosure.entities.cells
            measure = enclosure.shape.volume
            weights = [measure / np.sqrt(capacity[cells] * volume)]
            if region.facets is not None:
                trace = reference.trace_constant(form.geometry.cell_type)
                weights.append(math.sqrt(measure * trace) * reach[cells])
            for sums, weight in zip((values, slopes), weights, strict=False):
                sums += [np.bincount(cells, size * weight, form.halo.owned) for size in sizes]
        reasons: tuple[str, ...] = ()
        if anywhere(form.comm, unbounded := ~np.isfinite(found).all(axis=(0, 1))):
            ends = span.middle + np.array([-0.5, 0.5]) * span.length
            reasons = (UNBOUNDED.format(place_of(form.mesh, unbounded), *ends),)
            found[..., unbounded] = 0
        values, slopes = np.sqrt(reduce(form.comm, np.einsum("ijc,ijc->ij", found, found)))
        if form.convective:  # there are no modes to split the ripple into
            return Rest(0.0, values @ [CUBIC, 1], slopes @ [CUBIC, 1], reasons)
        return Rest(values[0] * math.sqrt(span.length) + slopes[0], values[1], slopes[1], reasons)

    def _follow(self, span: Span) -> None:
        """Make all that changes a polynomial in the phase."""
        new = [x for x in span.changing if x in self._leaves and x not in self._powers]
        if new := [x for x in new if x is not self._clock]:
            self._powers |= {x: [copy_of(x), copy_of(x)] for x in new}
            self._enclosures = self._enclose()
        span.set_copies(0.0)
        self._half.value = span.length / 2
        for copy, powers in self._powers.items():
            for power, factor in enumerate(powers, 1):
                values_of(factor)[...] = span.coefficient(power, span.history(copy))

    def _enclose(self) -> list[tuple[Region, Enclosure]]:
        phase = self._phase
        moving = {
            x: x + phase * (first + phase * second) for x, (first, second) in self._powers.items()
        }
        moving[self._clock] = self._clock + self._half * phase
        return [
            (region, enclosure_on(self._form, region, substitute(load, moving), density=True))
            for region, load in self._loads
            if not moving.keys().isdisjoint(terminals(load))
        ]


def _split(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `Enclosure.in_time` to the sizes of what multiplies the cubic, and of the rest."""
    low, high, first, second, third, fourth = bounds.T
    # Interpolation at Gauss's points makes no mean square larger than the largest square.
    with np.errstate(invalid="ignore"):
        whole = np.fmin(np.fmin(high - low, CUBIC * third), 2 * np.fmin(first, second))
    smooth = (_QUARTIC * fourth < whole) & (CUBIC * third <= 2 * whole)
    return np.where(smooth, third, 0), np.where(smooth, _QUARTIC * fourth, whole)
