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
from dolfinx_recovery.bounds.family import ErrorSystem


class ErrorFunction:
    """Solves roughly for the error, with one degree more. Making one, and `solve`, is collective.

    Attributes:
        w: The result, which vanishes on the Dirichlet facets.
        finite: Whether this rank's part of its load was. What was not is left out.
    """

    def __init__(self, form: WeakForm) -> None:
        self._form, self.finite = form, True
        space = fem.functionspace(form.mesh, ("Lagrange", form.degree + 1, form.solution.ufl_shape))
        self._star = form.halo.ghosts(space.dofmap.index_map)
        self.w, self._load = real_function(space, "w"), form.residual(ufl.TestFunction(space))

    def solve(self, system: ErrorSystem) -> None:
        """Any ``w`` gives a bound, so a few steps will do, with a load that is only sampled."""
        form, space, masks = self._form, self.w.function_space, []
        nodes = space.dofmap.list[: form.halo.owned]
        for row, held in zip(form.components, system.held, strict=True):
            masks.append(row.supports.dofs_on(space, pairs_where(held), self._star))
            # Where all of a cell's facets are held, the user may mean the whole cell to be.
            masks[-1][nodes[row.supports.dirichlet.all(axis=1)]] = True
        fixed = np.column_stack(masks)
        numbers = np.arange(1, fixed.size + 1, dtype=np.int32).reshape(fixed.shape)
        index = np.where(fixed, 0, numbers)[nodes].reshape(len(nodes), system.basis.table.shape[2])
        load = fem.assemble_vector(self._load).array.reshape(fixed.shape)  # this rank's part
        finite = np.isfinite(load)
        solver = CellSystem(form.comm, system.basis, system.metric, index, self._star).solver
        solver.load[:], self.finite = np.where(finite & ~fixed, load, 0), bool(finite.all())
        self.w.x.array[:] = solver.solve(system.stop).ravel()


class LowerBound:
    """Making one, and `evaluate`, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._error = error = ErrorFunction(form)
        self._work, self._energy = residual_at(form, error.w), energy_of(form, error.w)

    def evaluate(self, system: ErrorSystem, aim: Aim) -> float:
        """The bound for the form's present values, given the upper one as the aim's size."""
        self._error.solve(system)
        energy = self._energy.enclose(lambda value: aim.share * abs(value))
        if energy.place is not None or not energy.value + energy.error > 0:
            return 0.0
        norm = math.sqrt(energy.value + energy.error)
        work = self._work.enclose(lambda _: aim.share * aim.size * norm)
        if work.place is not None:
            return 0.0
        found = max(abs(work.value) - work.error, 0) / norm
        if system.richer is None:
            return found
        return max(found, system.richer(self._error.w, work.value - work.error, norm**2))
