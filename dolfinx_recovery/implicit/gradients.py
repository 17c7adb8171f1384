"""Recover the gradient on each cell, from no cell beyond a kink. All is collective."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.forms.supports import Supports
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.implicit.box_fit import pass_through_nodes
from dolfinx_recovery.implicit.gradient_axes import frame
from dolfinx_recovery.recovery.cell_fit import cell_fit_gradients


@dataclass(frozen=True)
class Gradients:
    """A gradient of the solution's degree on each owned cell.

    Attributes:
        values: At the nodes of `reference.lagrange`, along the frame: ``(cells, nodes, dim)``.
        found: Whether the method served each cell. If not, its values mean nothing.
    """

    values: np.ndarray
    found: np.ndarray


def fitted_gradients(form: WeakForm, kinks: np.ndarray | None) -> Gradients:
    """The gradient of a fit on each cell's patch, where that is large enough (section 4)."""
    values, found = cell_fit_gradients(_nodal_solution(form), _nodes(form), kinks)
    if not form.geometry.simplex:
        pass_through_nodes(form, values)
    return Gradients(values, found)


def averaged_gradients(form: WeakForm, kinks: np.ndarray | None) -> Gradients:
    """The mean of the cells' gradients at each node, on the cells with no node on a kink."""
    space, owned = form.space, form.halo.owned
    dofs, star = space.dofmap.list[:owned], form.halo.ghosts(space.dofmap.index_map)
    sampler = Sampler(
        form.mesh, ufl.as_vector([*frame(form).T * ufl.grad(form.solution), 1]), _nodes(form)
    )
    sums = np.zeros((star.roots + star.leaves, sampler.shape[1]))
    for cells, values in sampler.chunks(np.arange(owned, dtype=np.int32)):
        np.add.at(sums, dofs[cells], values)
    star.share(sums)
    found = np.ones(owned, dtype=bool)
    if kinks is not None:
        found = ~Supports.dofs_on(space, np.nonzero(kinks), star)[dofs].any(axis=1)
    return Gradients(sums[dofs, :-1] / sums[dofs, -1:], found)


def _nodes(form: WeakForm) -> np.ndarray:
    return reference.lagrange(form.geometry.cell_type, form.degree).points


def _nodal_solution(form: WeakForm) -> fem.Function:
    """The solution in a basis whose dofs are point values, which Bernstein's is not."""
    if form.space.ufl_element().basix_element.interpolation_is_identity:
        return form.solution
    nodal = real_function(fem.functionspace(form.mesh, ("Lagrange", form.degree)), "solution")
    nodal.interpolate(form.solution)
    return nodal
