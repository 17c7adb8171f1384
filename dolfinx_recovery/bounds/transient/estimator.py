"""The bound in space and time, as users call it. docs/transient.md proves it."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_recovery._base.checks import check_function, describe
from dolfinx_recovery._base.collective import anywhere, largest, together, total
from dolfinx_recovery._base.functions import cell_space, indicators_from
from dolfinx_recovery._base.mesh.places import place_of_dofs
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm
from dolfinx_recovery.bounds.transient.capacity import check_scalar
from dolfinx_recovery.bounds.transient.levels import Level, Span
from dolfinx_recovery.bounds.transient.remainder import INTEGRATED
from dolfinx_recovery.bounds.transient.step_bound import StepBound, StepBounds
from dolfinx_recovery.estimate import Estimate, TransientEstimate, relative_to

PINNED = (
    "bcs hold a single point at {}, which the exact solution does not feel. With a time derivative "
    "the problem needs no pin."
)

_PERSISTENT = 3  # steps in a row whose residual is that of another problem, before we say so
_CHANGE = (0.01, 10.0)  # the least and the most that a proposal multiplies the last step by


@dataclass(frozen=True)
class _Run:
    """The sums of the `StepBounds` so far, and the last levels."""

    levels: tuple[Level, ...]
    space: np.ndarray
    reasons: tuple[str, ...]
    time: float = 0.0
    ripple: float = 0.0
    bubbles: float = 0.0
    drift: np.ndarray | float = 0.0
    linear: float = 0.0
    gap: float = 0.0
    size: float = 0.0
    strays: int = 0

    def after(self, step: StepBounds) -> "_Run":
        strays = self.strays + 1 if step.stray else 0
        new = (*step.reasons, *(step.stray if strays == _PERSISTENT else ()))
        sums = {
            name: getattr(self, name) + getattr(step, name)
            for name in ("space", "time", "ripple", "bubbles", "drift", "linear", "gap", "size")
        }
        # Those of the first step that has any, so that the list does not grow.
        reasons = self.reasons or tuple(dict.fromkeys(new))
        return dataclasses.replace(self, **sums, reasons=reasons, strays=strays)


@in_real_numbers
class TransientEstimator:
    """Bounds the error of any time stepping for ``capacity * du/dt + (the steady equation)``.

    The bound is on the root of ``||e(T)||^2``, weighed by the capacity, plus the integral over time
    of the squared energy norm. Between two levels, the computed solution is the parabola through
    the last three. Make it when ``uh`` holds the initial value, and call `step` after each step.

    UFL expressions of ``time`` are followed exactly. Functions, Constants and ``bcs`` that change
    between calls are interpolated in time, as the solution is.

    Args:
        equation: The steady part, ``a == L`` or ``F == 0``, without the time derivative.
        uh: The solution: a scalar Lagrange function.
        bcs: Its Dirichlet conditions.
        time: The Constant that holds the time of ``uh``.
        capacity: What multiplies the time derivative: a number or a UFL expression.
        initial_data: The exact initial value, in UFL. Without it, the problem starts from ``uh``.
        initial_error: The bound that an earlier estimator had reached, to go on from there.
        dirichlet_facets: As for `guaranteed_estimate`.

    Note:
        All is collective. A call that raises leaves the estimator as it was.
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        uh: fem.Function,
        bcs: Iterable[fem.DirichletBC] = (),
        *,
        time: fem.Constant,
        capacity: Any = 1,
        initial_data: Any = None,
        initial_error: float = 0.0,
        dirichlet_facets: npt.ArrayLike | None = None,
    ) -> None:
        steady = SchemeForm(equation, uh, bcs, dirichlet_facets)
        if not steady.conforming:
            raise NotImplementedError(
                "the bound in time is for Lagrange elements whose boundary values are in bcs. For "
                "DG or Nitsche's method, guaranteed_estimate bounds one step's steady problem."
            )
        with together(steady.comm):
            if not isinstance(time, fem.Constant) or time.ufl_shape:
                raise TypeError(
                    f"time must be a scalar dolfinx.fem.Constant, got {describe(time)}: make it "
                    "with fem.Constant(mesh, 0.0), and set its value at each step."
                )
            capacity = check_scalar(capacity, "capacity", uh)
            data = uh if initial_data is None else check_scalar(initial_data, "initial_data", uh)
            _check_size(initial_error, "initial_error", zero=True)
        self._uh, self._time, self._comm = uh, time, steady.comm
        self._nodes = steady.mesh.geometry.x.copy()
        self._bound = bound = StepBound(equation, uh, steady, time, capacity)
        level, reasons = self._read(None)
        if anywhere(self._comm, len(points := steady.supports.points)):
            reasons += (PINNED.format(place_of_dofs(steady.space, points)),)
        self._initial = float(initial_error)
        if data is not uh:
            bound.form.solution.x.array[:] = level.solution - (
                0 if level.gap is None else level.gap
            )
            error, rough = bound.capacity.norm(data - bound.form.solution)
            self._initial, reasons = math.hypot(self._initial, error), reasons + rough
        self._initial += bound.gap_norm(level)
        self._start = self._run = _Run((level,), np.zeros(steady.halo.owned), reasons)
        self._before: _Run | None = None
        self._last: tuple[StepBounds, float] | None = None  # with its time part

    def step(self) -> TransientEstimate:
        """Take ``uh`` as the solution at the present time, and bound the error of all steps.

        Raises:
            ValueError: If the time has not advanced, ``uh`` misses ``bcs``, or the capacity is not
                positive.
        """
        run = self._run
        level, clashes = self._read(run.levels[-1])
        levels = (*run.levels[-2:], level)
        times = [each.time for each in levels]
        if len(run.levels) == 2:  # the first step had only a line, and now has its parabola
            run = self._start.after(self._bound.on(Span(levels, *times[:2])))
        last = self._bound.on(Span(levels, *times[-2:]))
        last = dataclasses.replace(last, reasons=(*clashes, *last.reasons))
        if len(levels) == 2:
            last = dataclasses.replace(last, order=1)
        run = dataclasses.replace(run.after(last), levels=levels)
        gap = math.hypot(math.sqrt(run.gap), self._bound.gap_norm(level))
        alone = Estimate(**self._fields(dataclasses.replace(self._start, reasons=()).after(last)))
        self._before, self._run, self._last = self._run, run, (last, alone.parts["time"])
        return TransientEstimate(**self._fields(run, self._initial, gap), last=alone)

    def undo(self) -> None:
        """Forget the last step. Put ``uh``, the time and your data back yourself."""
        if self._before is None:
            raise ValueError("there is no step to undo: only the last call of step() can be.")
        self._run, self._before = self._before, None

    def next_step(self, tolerance: float) -> float:
        """The length at which a step's time part would be about ``tolerance * sqrt(length)``.

        It goes by the last step, also if that was undone, and is from a hundredth to ten times its
        length. Over a time ``T``, such steps give a time part of about ``tolerance * sqrt(T)``.
        """
        with together(self._comm):
            _check_size(tolerance, "tolerance", zero=False)
        if self._last is None:
            raise ValueError("next_step goes by the last step: call step() first.")
        last, found = self._last
        found /= math.sqrt(last.length)
        change = (tolerance / found) ** (1 / last.order) if found > 0 else math.inf
        return last.length * float(np.clip(change, *_CHANGE))

    def _read(self, last: Level | None) -> tuple[Level, tuple[str, ...]]:
        """The present level, and the reason if its boundary values clash."""
        form, time = self._bound.form, float(self._time.value)
        with together(self._comm):
            for source in self._uh, *self._bound.copies.of:
                if isinstance(source, fem.Function):
                    check_function(source, "uh" if source is self._uh else f"the Function {source}")
            if not np.array_equal(form.mesh.geometry.x, self._nodes):
                raise ValueError("the mesh has moved: make a new estimator, with initial_error.")
            if not math.isfinite(time) or (last is not None and not time > last.time):
                since = "" if last is None else f", and was {last.time:.12g} at the last level"
                raise ValueError(
                    f"the time is {time:.12g}{since}: set the Constant to the time of uh before "
                    "each step(), and call undo() before you take a step again."
                )
        if anywhere(self._comm, time != largest(self._comm, time, -math.inf)):
            raise ValueError("the time differs between the ranks: set it alike on all of them.")
        form.solution.x.array[:] = self._uh.x.array
        form.solution.x.scatter_forward()
        prescribed = form.supports.prescribed(form.solution)
        gap = prescribed - form.solution.x.array
        if last is None:  # an initial value need not meet the conditions
            misses = anywhere(self._comm, gap)
        else:
            misses = form.supports.gap(form.solution, prescribed) is not None
        level = Level(time, prescribed, gap if misses else None, self._bound.copies.read(last))
        return level, form.supports.clashes(prescribed)

    def _fields(self, run: _Run, initial: float = 0.0, gap: float = 0.0) -> dict[str, Any]:
        """Those of an `Estimate`. Only the mesh's share says where to refine."""
        space, drift = (total(self._comm, x) for x in (run.space, np.square(run.drift)))
        linear = run.linear + INTEGRATED * math.sqrt(run.ripple) + math.sqrt(run.bubbles)
        bound = math.sqrt((initial + math.sqrt(drift)) ** 2 + space + run.time) + linear + gap
        shares = run.space if space > 0 else np.ones(len(run.space))
        shares = shares * (bound**2 / total(self._comm, shares))
        bound, indicators = indicators_from(self._cell_space, shares)
        time = math.sqrt(run.time + drift) + linear
        return {
            "total": bound,
            "indicators": indicators,
            "guaranteed": not run.reasons,
            "reasons": run.reasons,
            "parts": {"space": math.sqrt(space), "time": float(time), "initial": initial + gap},
            "relative": relative_to(math.sqrt(run.size), bound),
            "rate": self._bound.form.degree,
        }

    @functools.cached_property
    def _cell_space(self) -> fem.FunctionSpace:
        return cell_space(self._bound.form.mesh)


def _check_size(value: Any, name: str, zero: bool) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {describe(value)}.")
    if not (0 < float(value) < math.inf or (zero and value == 0)):
        raise ValueError(f"{name} must be {'zero or ' * zero}positive and finite, got {value}.")
