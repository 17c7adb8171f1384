"""A deflection of one degree more, whose curvature fits the moment (Y. Li, eq. 3.1)."""

import numpy as np
import ufl
from basix import CellType
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, warn
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery._base.solvers.cell_system import CellSystem
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.plates.bubbles import bubble_hessians, bubbles
from dolfinx_recovery.plates.problem import Plate
from dolfinx_recovery.plates.solution import Solution

_STOP = Stop(steps=2000, residual=1e-11)


@in_real_numbers
def recover_deflection(
    plate: Plate, moment: fem.Function, deflection: fem.Function
) -> fem.Function:
    """Add to an HHJ deflection the bubbles of the next degree that best match the moment.

    The result converges in the broken H2 norm as fast as the moment does in L2. The raw deflection
    is one order slower.

    Args:
        plate: The problem.
        moment: The HHJ moment ``+M hess(u)`` of degree r - 1, from ``plate.solve()`` or from your
            own solver. Parts of a mixed Function will do.
        deflection: The Lagrange deflection of degree r that goes with it.

    Returns:
        A continuous Function of degree r + 1, with the same values at the vertices.

    Note:
        Collective.
    """
    return add_bubbles(Solution(plate, moment, deflection))[0]


def add_bubbles(solution: Solution) -> tuple[fem.Function, int]:
    """The recovered deflection, and the number of CG steps that it took. Collective."""
    if not solution.hhj:
        raise NotImplementedError(
            'recovery is built for method="hhj". A Herrmann-Miyoshi moment is continuous already, '
            'and plate_estimate(..., method="residual") takes it as it is.'
        )
    degree, facets = solution.degree, solution.supports.halo.facets
    signs = solution.triangles.directions if degree % 2 == 0 else 1
    index = signs * (facets.cells + 1) * ~solution.supports.fixed[facets.cells]
    system = CellSystem(
        solution.mesh.comm, bubble_hessians(degree), _metric(solution), index, facets.star
    )
    amounts = system.fit([_target(solution)], _STOP)(solution.triangles.cells)
    if system.solver.steps >= _STOP.steps:
        warn("the recovered deflection did not converge: avoid cells as thin as needles.")

    recovered = real_function(
        fem.functionspace(solution.mesh, ("Lagrange", degree + 1)), "recovered_deflection"
    )
    raw, cells = solution.deflection, len(amounts)
    nodes = reference.lagrange(CellType.triangle, degree + 1).points
    at_nodes = raw.ufl_element().basix_element.tabulate(0, nodes)[0, :, :, 0]
    values = raw.x.array[raw.function_space.dofmap.list[:cells]] @ at_nodes.T
    values += amounts @ bubbles(degree).T
    recovered.x.array[recovered.function_space.dofmap.list[:cells]] = values
    recovered.x.scatter_forward()
    return recovered, system.solver.steps


def _metric(solution: Solution) -> np.ndarray:
    """The bending energy of a cell, as a form in the xx, xy and yy reference derivatives."""
    triangles, nu = solution.triangles, solution.poisson_ratio
    along_x, along_y = triangles.edges[:, 2], triangles.edges[:, 1]
    # The inverse of J^T J is [[a, b], [b, c]].
    products = [triangles.lengths[:, 1] ** 2, -np.einsum("ck,ck->c", along_x, along_y)]
    a, b, c = np.array([*products, triangles.lengths[:, 2] ** 2]) / (2 * triangles.areas) ** 2
    squares = np.array([a * a, 2 * a * b, 2 * (a * c + b * b), b * b, 2 * b * c, c * c])
    traces = np.array([a * a, 2 * a * b, 4 * b * b, a * c, 2 * b * c, c * c])
    metric = 2 * triangles.areas * solution.rigidity * ((1 - nu) * squares + nu * traces)
    return np.ascontiguousarray(metric.T)


def _target(solution: Solution) -> np.ndarray:
    """The curvature that the raw deflection lacks, as modes of reference derivatives."""
    mesh, degree, cells = solution.mesh, solution.degree, solution.triangles.cells
    jacobian = ufl.Jacobian(mesh)
    hessian = jacobian.T * solution.misfit(solution.deflection) * jacobian
    rule = reference.quadrature(CellType.triangle, 2 * degree - 2)
    projector = reference.projector(CellType.triangle, degree - 1, rule)
    entries = ufl.as_vector([hessian[0, 0], hessian[0, 1], hessian[1, 1]])
    target = np.empty((len(cells), 3, len(projector)))
    for chunk, values in Sampler(mesh, entries, rule.points).chunks(cells):
        target[chunk] = np.tensordot(values, projector, axes=(1, 1))
    if anywhere(mesh.comm, ~np.isfinite(target)):
        raise ValueError("the moment's curvature is not finite: check rigidity and poisson_ratio.")
    return target
