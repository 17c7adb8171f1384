"""What every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dolfinx import fem


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """An estimate of the error. Its numbers are the same on every rank.

    Attributes:
        total: The estimate. Its square is the sum of the squared indicators.
        indicators: DG0 Function with one non-negative value a cell.
        guaranteed: Whether ``total`` is a proven upper bound, up to rounding and the quadrature
            of non-polynomial data.
        reasons: Why it is not, as sentences. Empty when it is guaranteed.
        parts: The size of each contribution to ``total``, by name.
        flux: The equilibrated flux, if the method has one.
        error: The error as a function, if the method has one.
        lower: A proven lower bound, if one was asked for and can be proven.
    """

    total: float
    indicators: fem.Function
    guaranteed: bool = False
    reasons: tuple[str, ...] = ()
    parts: Mapping[str, float] = field(default_factory=dict)
    flux: fem.Function | None = None
    error: fem.Function | None = None
    lower: float | None = None

    def __repr__(self) -> str:
        status = "guaranteed" if self.guaranteed else "not guaranteed"
        lines = [f"{type(self).__name__}: {self._headline()} ({status})"]
        lines += [f"  {name:<12} {value:.4e}" for name, value in self.parts.items()]
        lines += [f"  - {reason}" for reason in self.reasons]
        return "\n".join(lines)

    def _headline(self) -> str:
        lower = "" if self.lower is None else f"{self.lower:.4e} <= "
        return f"{lower}error {'<=' if self.guaranteed else '~'} {self.total:.4e}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GoalEstimate(Estimate):
    """An estimate of the error in a quantity of interest.

    Attributes:
        value: The corrected quantity, which is the centre of ``interval``.
        interval: ``(value - total, value + total)``. If guaranteed, it holds the exact quantity.
    """

    value: float
    interval: tuple[float, float]

    def _headline(self) -> str:
        return f"{self.value:.12g} +/- {self.total:.2e}"
