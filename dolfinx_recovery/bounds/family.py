"""What a family of equations supplies to a guaranteed bound. All else knows no equation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.solvers.cell_system import CellBasis
from dolfinx_recovery._base.solvers.cg import Stop


@dataclass(frozen=True)
class ResidualBound:
    """A bound on ``F(uh; v) / |||v|||``, for all ``v`` that vanish on the Dirichlet facets.

    Attributes:
        squares: The owned cells' shares of its square.
        parts: The square of each contribution, over all ranks. There is an ``algebraic`` and a
            ``quadrature`` one.
        reasons: Why it is no bound, the form's own reasons included.
        flux: The balanced flux, if the family has one.
        energy_scale: The energy norm of a change to each dof by its own size.
    """

    squares: np.ndarray
    parts: dict[str, float]
    reasons: tuple[str, ...]
    flux: fem.Function | None
    energy_scale: float


class Energies(NamedTuple):
    """Bounds on a function's squared energy norm on each owned cell.

    Attributes:
        squares: The bounds.
        slack: This rank's sum of their part that is for what quadrature may have missed.
        reasons: Why they are no bounds.
    """

    squares: np.ndarray
    slack: float = 0.0
    reasons: tuple[str, ...] = ()


class Extended(NamedTuple):
    """A scalar function on some owned cells: a polynomial on each, plus a small remainder.

    Attributes:
        element: The Basix element of the polynomials.
        inside: For each cell, a bound on the remainder's squared H1 norm on the reference cell.
        sides: The same on each of its facets.
    """

    cells: np.ndarray
    element: Any
    dofs: np.ndarray
    inside: np.ndarray
    sides: np.ndarray


class BoundaryExtension(Protocol):
    """A function of finite energy with given values on the Dirichlet facets."""

    def energies(self, aim: Aim) -> Energies:
        """For the present values, enclosed as tightly as the aim asks."""

    def components(self) -> dict[int, Extended]:
        """Those that are not zero, as the last `energies` found them."""


class ErrorSystem(NamedTuple):
    """A `CellSystem` in Lagrange's space of one degree more, which resembles the form's matrix.

    Attributes:
        basis: The fields of a cell's dofs.
        metric: What weighs them on each owned cell.
        held: For each component, the facets of each owned cell on which it is to be zero.
        stop: How far to solve it.
        richer: From its solution, that one's least work and its most energy, another lower bound.
    """

    basis: CellBasis
    metric: np.ndarray
    held: list[np.ndarray]
    stop: Stop = Stop(steps=5)
    richer: Callable[[fem.Function, float, float], float] | None = None


class Diagnosis(Protocol):
    """What the discrete residual says of how ``uh`` was found.

    Attributes:
        matters: Whether that residual is more than rounding.
    """

    matters: bool

    def absorbed_error(self, negligible: float) -> float:
        """About the algebraic error that `ResidualBound.parts` does not show as such."""

    def reasons(self, algebraic_share: float) -> tuple[str, ...]:
        """The reason, if the solution is plainly that of another problem."""


class Family(Protocol):
    """The part of a bound that knows the equation. Making one, and each method, is collective.

    One is made from a `WeakForm` and the caller's ``space`` and ``iterations``. Its methods see the
    form's present values.
    """

    def bound_residual(self, share: float, enough: float = 0.0) -> ResidualBound:
        """The bound. Each enclosure should add at most this share of it, or else of ``enough``."""

    def balanced_flux(self) -> fem.Function:
        """A flux that balances the loads as the form integrates them."""

    def extension(self, values: Expr) -> BoundaryExtension:
        """An extension of an error in the Dirichlet values."""

    def error_system(self) -> ErrorSystem:
        """For the lower bound, after `bound_residual`."""

    def solution_size(self) -> float:
        """What `Estimate.relative` measures against, after `bound_residual`."""

    def diagnosis(self) -> Diagnosis:
        """Last, after `bound_residual` or `balanced_flux`. Refuses a ``uh`` that misses ``bcs``."""
