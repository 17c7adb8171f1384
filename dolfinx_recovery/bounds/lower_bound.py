"""The lower bound |F(uh; w)| / |||w|||, for a w of one degree more that resembles the error."""

import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.forms.integrals import energy_of, residual_at
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.solvers.cell_system import CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.bounds.family import ErrorSystem

_STOP = Stop(steps=5)


class LowerBound:
    """Making one, and `evaluate`, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form = form
        self._space = fem.functionspace(form.mesh, ("Lagrange", form.degree + 1))
        self._star = form.halo.ghosts(self._space.dofmap.index_map)
        self._w = real_function(self._space, "w")
        self._load = form.residual(ufl.TestFunction(self._space))
        self._work, self._energy = residual_at(form, self._w), energy_of(form, self._w)

    def evaluate(self, system: ErrorSystem, aim: Aim) -> float:
        """The bound for the form's present values, given the upper one as the aim's size."""
        self._find_w(system)
        energy = self._energy.enclose(lambda value: aim.share * abs(value))
        if energy.place is not None or not energy.value + energy.error > 0:
            return 0.0
        norm = math.sqrt(energy.value + energy.error)
        work = self._work.enclose(lambda _: aim.share * aim.size * norm)
        return 0.0 if work.place is not None else max(abs(work.value) - work.error, 0) / norm

    def _find_w(self, system: ErrorSystem) -> None:
        """Any ``w`` gives a bound, so a few steps will do, with a load that is only sampled."""
        form, [held] = self._form, system.held
        dofs = self._space.dofmap.list[: len(held)]
        fixed = form.supports.dofs_on(self._space, pairs_where(held), self._star)
        # Where all of a cell's facets are held, the user may mean the whole cell to be.
        fixed[dofs[form.supports.dirichlet.all(axis=1)]] = True
        index = np.where(fixed, 0, np.arange(1, len(fixed) + 1, dtype=np.int32))[dofs]
        load = np.nan_to_num(fem.assemble_vector(self._load).array, posinf=0, neginf=0)
        solver = CellSystem(form.comm, system.basis, system.metric, index, self._star).solver
        solver.load[:, 0] = np.where(fixed, 0, load)  # this rank's part
        self._w.x.array[:] = solver.solve(_STOP).ravel()
