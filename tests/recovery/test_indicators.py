import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, recover_gradient, recovery_estimate
from support import meshes
from support.recovery import bank_li, distance, square_86


def test_indicators_are_weighted_norms_on_cells():
    points, cells = square_86()
    mesh = meshes.build(points, cells)
    areas = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) / 2
    recovered = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    raw = fem.Constant(mesh, [3.0, 4.0])
    weight = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    weight.interpolate(lambda x: x[0])
    for given, density in [
        (None, 25),
        (2, 50),
        (weight, 25 * points[cells].mean(axis=1)[:, 0]),
        (lambda e: ufl.as_matrix([[2, 1], [1, 3]]) * e, 90),
    ]:
        estimate = recovery_estimate(raw, recovered, weight=given)
        np.testing.assert_allclose(meshes.cell_values(estimate.indicators) ** 2, density * areas)
        assert estimate.total**2 == pytest.approx(np.sum(density * areas))
        assert not estimate.guaranteed
        assert estimate.reasons
    assert recovery_estimate(recovered, recovered).total == 0


def test_the_estimate_is_close_to_the_error_of_a_smooth_solution():
    mesh = meshes.build(*meshes.red_refined(*square_86(), 3))
    exact = ufl.grad(bank_li(mesh))
    uh = Diffusion(mesh, f=-ufl.div(exact)).solve()
    estimate = recovery_estimate(ufl.grad(uh), recover_gradient(uh))
    assert estimate.total == pytest.approx(distance(ufl.grad(uh), exact), rel=0.01)
