"""The steps from a vector form's data to a balanced stress."""

import functools

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.equilibration.stress.compliance import Compliances
from dolfinx_recovery.equilibration.stress.correction import Correction, Freedom, Measured, Stress
from dolfinx_recovery.equilibration.stress.stress_data import StressData, StressProjector
from dolfinx_recovery.equilibration.stress.stress_tables import stress_tables
from dolfinx_recovery.equilibration.stress.tractions import RowBalancer


class StressEquilibration:
    """What stays the same from one stress of a form to the next. All is collective.

    Attributes:
        projector: Projects the form's data.
        tables: The reference tables.
        stop: When the correction stops.
    """

    def __init__(self, form: WeakForm, iterations: int | None) -> None:
        self.form, self.projector = form, StressProjector(form)
        degrees = form.degree, self.projector.load_degree
        self.tables = stress_tables(form.geometry.cell_type, *degrees, self.projector.varying)
        # The gains fall slowly at corners and on skewed cells. A small mesh can afford to go on for
        # them, and so can a high degree, whose steps cost less beside its assembly.
        cells = form.mesh.topology.index_map(form.geometry.dim).size_global
        gain = float(np.clip(5e-4 * (cells / 3000) ** 1.3, 5e-4, 0.05 / form.degree**2))
        self.stop = Stop(gain=gain) if iterations is None else Stop(iterations)
        self._parts: tuple[RowBalancer, Freedom] | None = None

    @functools.cached_property
    def space(self) -> fem.FunctionSpace:
        """The space of the stress's projection."""
        return fem.functionspace(
            self.form.mesh, ("DG", self.form.degree, (self.form.geometry.dim,) * 2)
        )

    def parts(self, cells: Compliances) -> tuple[RowBalancer, Freedom]:
        """The patch problems, and the changes that the correction may make."""
        if self._parts is None:
            form, balancer = self.form, RowBalancer(self.form, self.tables, cells.determinants < 0)
            natural = [row.supports.natural for row in form.components]
            self._parts = balancer, Freedom(form.halo, form.geometry, balancer.facets, natural)
        return self._parts


class BalancedStress:
    """A stress that balances a form's data. Making one, and each method, is collective.

    Attributes:
        residual: What the solution leaves of its equations at each owned block, ``(blocks, dim)``.
        measured: How it fares on each cell.
        projection: Its projection to the solution's degree on each cell.
    """

    def __init__(self, setup: StressEquilibration, cells: Compliances, data: StressData) -> None:
        self._cells, self._stop, (self._balancer, free) = cells, setup.stop, setup.parts(cells)
        raw, loads = data.raw.modes, data.cells.modes
        tractions = self._balancer.balance(cells, raw, loads, data.facets.modes)
        self.residual = np.column_stack([row.findings.residual for row in setup.form.components])
        self._stress, facets = Stress(tractions, raw, loads), self._balancer.facets
        self._correction = Correction(setup.form.halo, setup.tables, facets, free, cells)
        self._correction.correct(self._stress, self._stop)
        self.projection = real_function(setup.space, "stress")
        self.measured: Measured = self._correction.measure(self._stress, self.projection)

    def add(
        self, raw: np.ndarray, loads: np.ndarray, given: np.ndarray, taken: np.ndarray, large: bool
    ) -> None:
        """Add the tractions that balance another solution's stress and loads, and measure again.

        Args:
            raw: That stress.
            loads: Its cells' loads, which say what force and torque each cell gains.
            given: The loads of its natural facets, which are added to the tractions there.
            taken: What is taken from the cells' loads that this stress balances.
            large: Whether they are large enough to be worth another correction.
        """
        stress = self._stress
        stress.tractions[:] += self._balancer.balance(self._cells, raw, loads, given)
        stress.loads[:, :, : taken.shape[2]] -= taken
        if large:
            self._correction.correct(stress, self._stop)
        self.measured = self._correction.measure(stress, self.projection)
