"""The diffusion family, with its projection of the data as a step of its own."""

import numpy as np

from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.projection import Projected
from dolfinx_recovery._base.forms.weak_form import Findings, WeakForm
from dolfinx_recovery.bounds.cell_means import Means
from dolfinx_recovery.bounds.diffusion.family import DiffusionFamily
from dolfinx_recovery.bounds.diffusion.loads import EnclosedLoads
from dolfinx_recovery.bounds.transient.tested_data import Modes
from dolfinx_recovery.equilibration.equilibrator import Equilibrated
from dolfinx_recovery.equilibration.projected_data import Data


class SteppedFamily(DiffusionFamily):
    """All is collective.

    Attributes:
        given: If set, the coefficients and the projected data that the next bound is to use.
        data: The data of the last bound, as tightly as that enclosed it.
    """

    def __init__(self, form: WeakForm) -> None:
        super().__init__(form, "RT", None)
        self.modes = Modes(form, self._equilibration.tables)
        self.measure, self.project = (
            self._equilibration.measure,
            self._equilibration.projector.project,
        )
        self.given: tuple[CellCoefficients, tuple[Data, Data]] | None = None
        self.data: Data

    def response(self, cells: CellCoefficients, dofs: np.ndarray, w: Data | None = None) -> Data:
        """What a function adds to the data, where all coefficients are constant on each cell.

        ``w`` is its `Modes.of`, if that is at hand.
        """
        w = w or self.modes.of(dofs)
        inside, outside = (
            Projected(
                np.zeros(x.modes.shape) if c is None else -c.mean[:, None] * x.modes, x.remainders
            )
            for x, c in ((w.cells, cells.reaction), (w.facets, cells.robin))
        )
        return Data(self._equilibration.projector.plain_flux(cells, dofs), inside, outside)

    def stray_load(self, cells: CellCoefficients, residual: np.ndarray) -> tuple[str, ...]:
        """The reason, if the form's present discrete residual is that of another problem."""
        self._form.findings, self._cells = Findings(residual), cells
        return self.diagnosis().reasons(1.0)

    def _equilibrate(self, for_bound: bool) -> Equilibrated:
        given, self.given = self.given or (), None
        return self._equilibration.run(for_bound, *given)

    def _needs_richer_flux(self, loads: EnclosedLoads) -> bool:
        return False  # the next step takes `data` as it is

    def _means(self, result: Equilibrated, values: np.ndarray) -> Means:
        self.data, means = result.data, super()._means(result, values)
        means.balanced = True  # by the drift, which may cancel the loads down to their rounding
        return means
