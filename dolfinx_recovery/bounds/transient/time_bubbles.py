"""A correction to the parabola that is zero at both ends of a step.

Most of a second-order scheme's residual swings within the step, and its effects nearly cancel. The
derivative of a small correction takes that part up. Any correction gives a bound.
"""

from typing import NamedTuple

import numpy as np
import ufl

from dolfinx_recovery._base.collective import reduce
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.solvers.kept import KeptMatrix
from dolfinx_recovery.bounds.transient.levels import PHASES, WEIGHTS

SHAPES = np.array([1 - PHASES**2, PHASES * (1 - PHASES**2)])
"""The two bubbles at Gauss's points."""
SLOPES = np.array([-2 * PHASES, 1 - 3 * PHASES**2])
SQUARES = np.array([8 / 15, 8 / 105])
"""Their mean squares. They are orthogonal."""

# Of the time part's square: the share that varies within a step of a second-order scheme is 1/6 for
# BDF2 and 3/4 for Crank-Nicolson. For a first-order one it vanishes with the step.
_VARYING = 0.08
_REUSED = 3.0  # the change in the step's length up to which one factorisation serves


class Correction(NamedTuple):
    """What is found for a step. Vectors hold the owned dofs.

    Attributes:
        bubbles: What multiplies each bubble, or ``None`` if nothing does.
        answers: The representatives of the residuals that are left at the three times.
        squares: Their squared energy norms.
        order: That of the scheme, as far as the residual shows it: 1 or 2.
    """

    bubbles: np.ndarray | None
    answers: np.ndarray
    squares: np.ndarray
    order: int

    def change(self, i: int, length: float) -> tuple[np.ndarray, np.ndarray] | None:
        """What it adds to the solution and to its rate of change, at one of the three times."""
        if self.bubbles is None:
            return None
        return SHAPES[:, i] @ self.bubbles, 2 / length * SLOPES[:, i] @ self.bubbles


class Corrector:
    """For the present coefficients of a form's matrix and its mass matrix. All is collective."""

    def __init__(self, form: WeakForm, stiffness: ufl.Form, mass: ufl.Form) -> None:
        self._form, self._bcs = form, form.supports.with_values(real_function(form.space, "0")).bcs
        self._stiffness, self._mass = (KeptMatrix.of(a, self._bcs) for a in (stiffness, mass))
        self._shift, self._smoother = 0.0, self._mass

    def correct(self, length: float, loads: np.ndarray, answers: np.ndarray) -> Correction:
        """Given the discrete residuals at the three times, and their representatives."""
        products = reduce(self._form.comm, loads @ answers.T)
        if WEIGHTS @ products @ WEIGHTS >= (1 - _VARYING) * WEIGHTS @ np.diag(products):
            return Correction(None, answers, np.abs(np.diag(products)), 1)
        if not self._shift / _REUSED < length / 4 < self._shift * _REUSED:
            self._shift = length / 4
            self._smoother = self._mass.plus(self._shift, self._stiffness)
        swings = SLOPES * WEIGHTS
        first, second = self._smoother.solve(swings @ loads)
        # The even bubble gains nothing on stiff modes, which a second pass damps.
        directions = np.array([*self._smoother.solve(self._mass.times(first)[None]), second, first])
        vectors = np.vstack([answers, directions])
        images = np.vstack([loads, *map(self._stiffness.times, directions)])
        gram = reduce(self._form.comm, images @ vectors.T)

        # In those vectors: what each bubble takes from the representative at each time.
        own, stored = (
            np.eye(6)[3:5],
            np.hstack([swings, -self._shift * np.array([[1, 0, 1], [0, 1, 0]])]),
        )
        taken = SHAPES[..., None] * own[:, None] + 2 / length * SLOPES[..., None] * stored[:, None]
        amounts = _best(gram, taken)
        left = np.eye(6)[:3] - np.tensordot(amounts, taken, 1)
        squares = np.abs(np.einsum("ti,ij,tj->t", left, gram, left))
        return Correction(amounts[:, None] * directions[:2], left @ vectors, squares, 2)


def _best(gram: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """About the amounts that make the least sum of the residual's norm and the correction's."""
    matrix = np.einsum("t,ati,ij,btj->ab", WEIGHTS, taken, gram, taken)
    gains, whole = (
        np.einsum("t,ati,it->a", WEIGHTS, taken, gram[:, :3]),
        WEIGHTS @ np.diag(gram)[:3],
    )
    costs = SQUARES * np.abs(np.diag(gram)[3:5])

    def sum_of_norms(amounts: np.ndarray) -> float:
        left = whole - 2 * gains @ amounts + amounts @ matrix @ amounts
        return np.sqrt(abs(left)) + np.sqrt(costs @ amounts**2)

    tried = [np.linalg.pinv(matrix + k * np.diag(costs), 1e-10) @ gains for k in (1, 4, 16)]
    return min([np.zeros(2), *tried], key=sum_of_norms)
