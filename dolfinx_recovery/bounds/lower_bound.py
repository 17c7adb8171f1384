"""The lower bound |F(uh; w)| / |||w|||, for a w of one degree more that resembles the error."""

import functools
import math

import numpy as np
import ufl
from basix import CellType
from dolfinx import fem

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery._base.solvers.cell_system import CellBasis, CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.equilibration.flux_element import gradients

_STOP = Stop(steps=5)


class LowerBound:
    """Making one, and `evaluate`, is collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form = form
        self._space = fem.functionspace(form.mesh, ("Lagrange", form.degree + 1))
        self._star = form.halo.ghosts(self._space.dofmap.index_map)
        self._w = real_function(self._space, "w")
        self._residual = form.residual(ufl.TestFunction(self._space))
        self._energy = form.energy(self._w, self._w)

    def evaluate(self, cells: CellCoefficients) -> float:
        """The bound for the form's present values. Any ``w`` gives one, so its solve is rough."""
        form = self._form
        held = form.supports.dirichlet.copy()
        if cells.robin is not None:  # the system has no Robin term, and a large one holds w too
            natural = form.supports.natural
            held[natural] = cells.robin.mean * cells.reach[natural[0]] ** 2 > 20 * form.degree**2
        fixed = form.supports.dofs_on(self._space, pairs_where(held), self._star)
        # Where all of a cell's facets are held, the user may mean the whole cell to be.
        fixed[self._space.dofmap.list[: len(held)][form.supports.dirichlet.all(axis=1)]] = True
        numbers = np.where(fixed, 0, np.arange(1, len(fixed) + 1, dtype=np.int32))
        index = numbers[self._space.dofmap.list[: len(held)]]

        metric = cells.tensor
        if cells.reaction is not None:
            coupling = np.zeros((len(held), form.geometry.dim))
            metric = np.column_stack([metric, coupling, cells.reaction.mean])
        basis = _basis(form.geometry.cell_type, form.degree + 1, cells.reaction is not None)
        load = np.where(fixed, 0, fem.assemble_vector(self._residual).array)  # this rank's part
        solver = CellSystem(form.comm, basis, metric, index, self._star).solver
        solver.load[:, 0] = load
        self._w.x.array[:] = w = solver.solve(_STOP).ravel()
        energy = total(form.comm, fem.assemble_scalar(self._energy))
        work = total(form.comm, load @ w)
        return abs(work) / math.sqrt(energy) if energy > 0 else 0.0


@functools.cache
def _basis(cell: CellType, degree: int, with_values: bool) -> CellBasis:
    element = reference.lagrange(cell, degree)
    simplex = cell in (CellType.triangle, CellType.tetrahedron)
    if not with_values:
        return CellBasis(gradients(element, degree - simplex))
    return CellBasis(np.vstack([gradients(element, degree), reference.expand(element, degree)[0]]))
