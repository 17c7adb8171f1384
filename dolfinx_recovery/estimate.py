"""What every estimator returns."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """An estimate of the error. Its numbers are the same on every rank.

    Attributes:
        total: The estimate. Its square is the sum of the squared indicators.
        indicators: DG0 Function with one non-negative value a cell.
        guaranteed: Whether ``total`` is a proven upper bound, up to rounding.
        reasons: Why it is not, as sentences. Empty when it is guaranteed.
        parts: The size of each contribution to ``total``, by name.
        flux: The equilibrated flux, if the method has one.
        error: The error as a function, if the method has one.
        lower: A proven lower bound, if one was asked for and can be proven.
        relative: ``total`` over the size of the solution, or ``None`` if that is zero or unknown.
            The size is the norm of ``a^(1/2) grad(uh)`` for an error in energy, ``abs(value)`` for
            a goal, and the raw field's norm for a recovery estimate.
        rate: The order in ``h`` at which ``total`` falls for a smooth solution, if it is known.
    """

    total: float
    indicators: fem.Function
    guaranteed: bool = False
    reasons: tuple[str, ...] = ()
    parts: Mapping[str, float] = field(default_factory=dict)
    flux: fem.Function | None = None
    error: fem.Function | None = None
    lower: float | None = None
    relative: float | None = None
    rate: int | None = None

    def __repr__(self) -> str:
        lines = [self._title()]
        lines += [f"  {name:<12} {value:.4e}" for name, value in self.parts.items()]
        lines += [f"  - {reason}" for reason in self.reasons]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = [
            (name, f"{value:.4e}") for name, value in [("total", self.total), *self.parts.items()]
        ]
        reasons = "".join(f"<li>{html.escape(reason)}</li>" for reason in self.reasons)
        return html_table(self._title(), ("part", "size"), rows) + (
            reasons and f"<ul>{reasons}</ul>"
        )

    def _title(self) -> str:
        status = "guaranteed" if self.guaranteed else "not guaranteed"
        share = "" if self.relative is None else f" or {_percent(self.relative)}"
        return f"{type(self).__name__}: {self._headline()}{share} ({status})"

    def _headline(self) -> str:
        lower = "" if self.lower is None else f"{self.lower:.4e} <= "
        return f"{lower}error {'<=' if self.guaranteed else '~'} {self.total:.4e}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GoalEstimate(Estimate):
    """An estimate of the error in a quantity of interest.

    Attributes:
        value: The corrected quantity, which is the centre of ``interval``.
        interval: ``(value - total, value + total)``. If guaranteed, it holds the exact quantity.
            Of a complex quantity, it is that of the real part.
        correction: ``value`` minus the quantity of ``uh``: the signed estimate of its error.
    """

    value: Any
    interval: tuple[float, float]
    correction: Any = 0.0

    def _headline(self) -> str:
        return f"{self.value:.12g} +/- {self.total:.2e}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TransientEstimate(Estimate):
    """An estimate of the error of all time steps so far.

    Its ``parts`` are ``space``, ``time`` and ``initial``. The indicators share ``total`` among the
    cells as they share the space part.

    Attributes:
        last: The estimate of what the last step alone has added.
    """

    last: Estimate


def relative_to(size: float, total: float) -> float | None:
    """`Estimate.relative`, given the size of the solution."""
    return float(total / size) if 0 < size < math.inf else None


def html_table(title: str, heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table for a notebook, under a title."""

    def row(tag: str, texts: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"

    body = "".join(row("td", texts) for texts in rows)
    return f"<p><b>{html.escape(title)}</b></p><table>{row('th', heads)}{body}</table>"


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if 1 <= share < 1e4 else f"{100 * share:.3g}%"
