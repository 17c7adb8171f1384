"""Residual and recovery estimators of a plate's error (Y. Li, sections 3.2 and 4)."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery._base.checks import check_choice, communicator
from dolfinx_recovery._base.collective import together, total, warn
from dolfinx_recovery._base.functions import cell_space, indicators_from
from dolfinx_recovery._base.scalars import in_real_numbers
from dolfinx_recovery.estimate import Estimate, relative_to
from dolfinx_recovery.plates.cell_norms import cell_squares, jump_squares
from dolfinx_recovery.plates.deflection import add_bubbles
from dolfinx_recovery.plates.problem import Plate
from dolfinx_recovery.plates.solution import Solution
from dolfinx_recovery.recovery.moment import recover_on
from dolfinx_recovery.recovery.patches.reachable_cells import Cover
from dolfinx_recovery.recovery.raw.coefficient_jumps import find_steps

_UP_TO_A_CONSTANT = "A residual estimate bounds the error only up to an unknown constant."
_REASONS = {
    "residual": _UP_TO_A_CONSTANT,
    "residual_shear": _UP_TO_A_CONSTANT,
    "recovery": "A recovery estimate approaches the error only as the mesh is refined.",
}


@in_real_numbers
def plate_estimate(
    plate: Plate, moment: fem.Function, deflection: fem.Function, *, method: str = "residual"
) -> Estimate:
    """Estimate the error of a plate's moment and deflection.

    Args:
        plate: The problem.
        moment: The moment ``+M hess(u)``, from ``plate.solve()`` or from your own solver. Parts of
            a mixed Function will do.
        deflection: The deflection that goes with it.
        method: ``"residual"`` is Li's eta. Up to a constant, it is the L2 error of the moment plus
            ``E d^3 / 12`` times the broken H2 error of the recovered deflection, or of the raw one
            for Herrmann-Miyoshi. ``"residual_shear"``, eta-bar, adds the jumps of the shear force.
            ``"recovery"``, zeta, is for HHJ alone. It approaches the L2 error of the moment and of
            the deflection's gradient. It finds the steps in the material, and does not smooth them.

    Returns:
        An estimate that is not guaranteed. Its ``parts``, which add in squares, are ``curvature``,
        ``load``, ``slope`` and ``shear``; or ``moment`` and ``deflection`` for ``"recovery"``.

    Note:
        Collective.
    """
    with together(communicator(getattr(plate, "_mesh", plate), moment, deflection)):
        check_choice(method, _REASONS, "method")
    solution = Solution(plate, moment, deflection)
    if method == "recovery":
        squares = _distances_to_recovery(solution)
    else:
        squares = _residuals(solution)
    if method == "residual_shear":
        squares["shear"] = _shear_jumps(solution)

    mesh = solution.mesh
    size, indicators = indicators_from(cell_space(mesh), np.sum([*squares.values()], axis=0))
    if not np.isfinite(size):
        raise ValueError("the plate's load or material has NaN or infinite values: check them.")
    parts = {name: float(np.sqrt(total(mesh.comm, part))) for name, part in squares.items()}
    moments = cell_squares(solution.triangles, solution.moment, solution.degree - solution.hhj)
    return Estimate(
        total=size,
        indicators=indicators,
        reasons=(_REASONS[method],),
        parts=parts,
        relative=relative_to(np.sqrt(total(mesh.comm, moments)), size),
        rate=solution.degree if solution.hhj else solution.degree - 1 or None,
    )


def _residuals(solution: Solution) -> dict[str, np.ndarray]:
    """The terms of eta. Li's units make ``E d^3 / 12`` one; in others it is what makes them add."""
    triangles, material, degree = solution.triangles, solution.material, solution.degree
    u = add_bubbles(solution)[0] if solution.hhj else solution.deflection
    u_degree = u.ufl_element().embedded_superdegree
    if u_degree == 1:
        warn("the Herrmann-Miyoshi estimate does not fall to zero at degree 1: use degree 2 or 3.")

    stiffness = material.rigidity * (1 - material.poisson_ratio**2)
    curvature = cell_squares(triangles, stiffness * solution.misfit(u), degree)

    imbalance = solution.load
    if solution.moment.ufl_element().embedded_superdegree > 1:
        imbalance -= ufl.div(ufl.div(solution.moment))
    load = triangles.areas**2 * cell_squares(triangles, imbalance, degree + 2)

    facets = solution.supports.halo.facets
    kinks = jump_squares(triangles, facets, ufl.grad(u), triangles.normals, u_degree - 1)
    slope = np.einsum("ce,ce->c", kinks, _counted(solution, ~solution.supports.hinged))
    slope *= (solution.rigidity * (1 - solution.poisson_ratio**2)) ** 2
    return {"curvature": curvature, "load": load, "slope": slope}


def _shear_jumps(solution: Solution) -> np.ndarray:
    """The jumps of Kirchhoff's shear force ``n . div(moment) + d/dt (n . moment t)`` (eq. 2.2)."""
    triangles, facets = solution.triangles, solution.supports.halo.facets
    degree = solution.moment.ufl_element().embedded_superdegree
    if degree == 0:
        return np.zeros(len(triangles.cells))
    n, t = triangles.normals, triangles.tangents
    factors = np.einsum("cei,cejk->ceijk", n, np.eye(t.shape[2]) + t[..., None] * t[..., None, :])
    jumps = jump_squares(triangles, facets, ufl.grad(solution.moment), factors, degree - 1)
    return np.sum(
        triangles.lengths**4 * jumps * _counted(solution, ~solution.supports.fixed), axis=1
    )


def _counted(solution: Solution, facets: np.ndarray) -> np.ndarray:
    """The weight of a squared jump on each cell's edges, given the facets that have one.

    On a guided edge it is the jump to the mirror image, which is twice the trace.
    """
    supports = solution.supports
    return (facets * np.where(supports.guided, 4.0, 1.0))[supports.halo.facets.cells]


def _distances_to_recovery(solution: Solution) -> dict[str, np.ndarray]:
    """The terms of zeta."""
    triangles, moment, degree = solution.triangles, solution.moment, solution.degree
    bubbles = add_bubbles(solution)[0] - solution.deflection
    law = ufl.as_vector([solution.material.rigidity, solution.material.poisson_ratio])
    cuts, missed = find_steps(solution.mesh, law, is_data=lambda _: True)
    if missed:
        warn(
            "the rigidity or Poisson's ratio jumps inside cells, or too often for its steps to be "
            "found, and the estimate may count the moment's true jumps as error. Make the mesh "
            'follow the steps, or use method="residual".'
        )
    recovered = recover_on(Cover(solution.mesh, cuts=cuts), moment)
    return {
        "moment": cell_squares(triangles, recovered - moment, degree),
        "deflection": cell_squares(triangles, ufl.grad(bubbles), degree),
    }
