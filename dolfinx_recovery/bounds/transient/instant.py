"""The steady bound at one time, split into what the step and what the mesh leave.

With ``w`` the residual's representative in the finite element space, the computed solution plus
``w`` is a Galerkin solution. So the step leaves ``w``, and the mesh that solution's error.
"""

import functools
import math
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.conditions.surfaces import shared_mask
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.integrals import Integral, energy_of, residual_at
from dolfinx_recovery._base.forms.load_balance import NetLoads, held_cells
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.solvers.kept import KeptMatrix
from dolfinx_recovery.bounds.transient.capacity import Capacity
from dolfinx_recovery.bounds.transient.family import SteppedFamily
from dolfinx_recovery.bounds.transient.tested_data import added
from dolfinx_recovery.bounds.upper_bound import enclosure_share
from dolfinx_recovery.equilibration.projected_data import Data, is_varying

UNBOUNDED = "The residual cannot be enclosed near {}."


class Instant(NamedTuple):
    """Bounds on the residual at one time.

    Attributes:
        space: Each owned cell's share of the square of its dual norm that is due to the mesh.
        time: The rest of that square.
        drift: The rate at which it moves the mean of each owned cell's piece, if that floats, times
            the root of the cell's capacity.
        doubt: The capacity's norm of how far that rate may be off.
    """

    space: np.ndarray
    time: float
    drift: np.ndarray | float
    doubt: float
    reasons: tuple[str, ...]


class Residual(NamedTuple):
    """The discrete residual at one time.

    Attributes:
        load: Its values at the owned dofs.
        data: What it was found from, if that can serve the bound too.
    """

    load: np.ndarray
    data: tuple[Data, Data] | None


class InstantBound:
    """All is collective.

    Args:
        form: The steady form, with the capacity times ``rate`` plus ``drift`` in it.
        rate: The solution's rate of change.
        drift: A Function with one value a cell, which is to balance the loads of floating pieces.
        unskewed: With convection, a Function on which the form has the negative of its skew part.
        capacity: The capacity, measured.

    Attributes:
        family: The form's family.
        cells: The coefficients as of the last `prepare`.
    """

    def __init__(
        self,
        form: WeakForm,
        rate: fem.Function,
        drift: fem.Function,
        unskewed: fem.Function | None,
        capacity: Capacity,
    ) -> None:
        self._form, self._rate, self._drift, self._capacity = form, rate, drift, capacity
        self.family, self._w = SteppedFamily(form), real_function(form.space, "w")
        self._unskewed = unskewed
        self._net_loads: NetLoads | None = None
        self.cells: CellCoefficients

    def prepare(self, stiffness: ufl.Form) -> None:
        """Take the present values of the coefficients, given the form's derivative."""
        form = self._form
        self.cells, dofs = self.family.measure(), form.space.dofmap.list[: form.halo.owned]
        self._pieces = pieces = FloatingPieces(form.halo, held_cells(form, self.cells))
        labels = np.full(len(form.solution.x.array), pieces.count)
        if pieces.count:
            self._net_loads = self._net_loads or NetLoads(form)
            self._masses = self._capacity.integrals()
            labels[dofs] = pieces.labels[:, None]
        self._labels = labels[: form.supports.star.roots]
        pins = shared_mask(form.supports.star, dofs[pieces.anchors, 0])
        self._fixed = form.supports.constrained | pins
        zero = fem.Constant(form.mesh, np.float64(0))
        bc = fem.dirichletbc(zero, np.flatnonzero(self._fixed).astype(np.int32), form.space)
        self._matrix = KeptMatrix.of(stiffness, [bc])
        # Then a change of the solution changes the projected data by polynomials.
        constants = [self._capacity.expression, *(term.integrand.reaction for term in form.terms)]
        self._plain = not (is_varying(form) or self.cells.reasons or pieces.count) and not any(
            map(form.degree_of, constants)
        )

    def residual(self) -> Residual:
        """For the form's present values."""
        self._balance()
        data = self.family.project(self.cells, enclosed=self._plain)
        load = self._balanced(-self.family.modes.residual(data[1]))
        load *= ~self._form.supports.constrained[: len(load)]
        return Residual(load, data if self._plain else None)

    def answers(self, loads: np.ndarray) -> np.ndarray:
        """``w`` at the owned dofs, for each of some rows of `Residual.load`."""
        return self._matrix.solve(loads * ~self._fixed[: loads.shape[1]])

    def shift(self, *changes: np.ndarray) -> list[np.ndarray]:
        """Add to the owned dofs of the solution and of its rate. Returns those with ghosts."""
        whole = [self._with_ghosts(each).copy() for each in changes]
        for function, change in zip((self._form.solution, self._rate), whole, strict=True):
            function.x.array[:] += change
        return whole

    def evaluate(
        self,
        found: Residual,
        answer: np.ndarray,
        time: float,
        correction: tuple[np.ndarray, np.ndarray] | None,
    ) -> Instant:
        """For the values that the form had for `residual`, to which it adds.

        Args:
            found: What that gave.
            answer: The ``w`` of the corrected solution.
            time: About the squared energy norm of that.
            correction: What to add to the solution and to its rate of change, at the owned dofs.
        """
        form, family, share = self._form, self.family, enclosure_share(self._form)
        change = None
        if correction is not None:
            shift, faster = self.shift(*correction)
            if found.data is not None:
                change = family.response(self.cells, shift)
                change.cells.modes[:] -= (
                    self._capacity.least[:, None] * family.modes.of(faster).cells.modes
                )
        drift, doubt = self._balance()
        form.solution.x.array[:] += self._with_ghosts(answer)
        if self._unskewed is not None:
            self._unskewed.x.array[:] = self._w.x.array
        energy = None
        if found.data is not None:
            w = family.modes.of(self._w.x.array)
            energy = family.modes.work(own := family.response(self.cells, self._w.x.array, w), w)
            change = own if change is None else added(own, change)
            data = added(found.data[0], change)
            family.given = self.cells, (data, added(found.data[1], change, data.raw))
        bound = family.bound_residual(share)
        space = total(form.comm, bound.squares)
        allowed = share * (space + time)

        # The squared dual norm is |||w|||^2 - 2 F(U + w; w), plus that of the residual at U + w.
        work = None if found.data is None else family.modes.work(family.data, w)
        if work is None or work.error > allowed:
            work = self._work.enclose(lambda _: allowed)
        energy = energy or self._energy.enclose(lambda _: allowed)
        whole = space + max(energy.value + energy.error + 2 * (work.error - work.value), 0)
        scale = whole / (space + time) if space + time > 0 else 1.0
        rough = [UNBOUNDED.format(each.place) for each in (energy, work) if each.place]
        reasons = bound.reasons or tuple(rough[:1])
        return Instant(scale * bound.squares, scale * time, drift, doubt, reasons)

    def energy(self, values: np.ndarray) -> float:
        """A bound on the squared energy norm of the function with these dofs."""
        dofs = self._with_ghosts(values)
        w = self.family.modes.of(dofs) if self._plain else None
        found = w and self.family.modes.work(self.family.response(self.cells, dofs, w), w)
        found = found or self._energy.enclose(lambda value: 1e-3 * abs(value))
        return abs(found.value) + found.error

    @functools.cached_property
    def _work(self) -> Integral:
        return residual_at(self._form, self._w)

    @functools.cached_property
    def _energy(self) -> Integral:
        return energy_of(self._form, self._w)

    def _balanced(self, load: np.ndarray) -> np.ndarray:
        """Without what quadrature leaves unbalanced, so that the pins carry nothing."""
        if count := self._pieces.count:
            sums = [np.bincount(self._labels, x, count + 1)[:count] for x in (load, None)]
            sums, sizes = reduce(self._form.comm, sums)
            load = load - np.append(sums / np.maximum(sizes, 1), 0)[self._labels]
        return load

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """The dofs of ``w``, once it has these values."""
        self._w.x.array[: len(values)] = values
        self._w.x.scatter_forward()
        return self._w.x.array

    def _balance(self) -> tuple[np.ndarray | float, float]:
        """Where nothing holds a piece, its net load changes its mean, and has no dual norm."""
        form, pieces, drift = self._form, self._pieces, self._drift
        drift.x.array[:] = 0
        if self._unskewed is not None:
            self._unskewed.x.array[:] = 0
        if not pieces.count:
            return 0.0, 0.0
        assert self._net_loads is not None
        net, _, doubt, mass, error = map(pieces.sum, (*self._net_loads.on_cells(), *self._masses))
        rates = net / mass
        cells = drift.function_space.dofmap.list[: form.halo.owned, 0]
        drift.x.array[cells] = moves = np.append(rates, 0)[pieces.labels]
        # What is left, the steady bound spreads over the cells by their volumes.
        volumes, reference = self.cells.volume, basix.cell.volume(form.geometry.cell_type)
        spread = pieces.sum(volumes**2 / (reference * self._capacity.least)) ** 0.5
        left = (doubt + np.abs(rates) * error) * spread / pieces.sum(volumes)
        moves = moves * np.sqrt(sum(self._masses))
        if form.convective:  # a constant need not solve the equation, so its signs do not cancel
            return 0.0, math.hypot(*left) + math.sqrt(total(form.comm, moves**2))
        return moves, math.hypot(*left)
