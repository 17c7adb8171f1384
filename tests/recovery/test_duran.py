import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, recover_gradient, recovery_estimate
from support import meshes
from support.recovery import Polynomial, bank_li, cell_rows, distance, misfit, rough, square_86

METHODS = ["isoparametric", "midpoint"]


@pytest.mark.parametrize(("sign", "effectivity"), [(-1, 2**0.5 / 2), (1, 30**0.5 / 6)])
def test_effectivity_on_crossed_meshes_is_that_of_the_paper(sign, effectivity):
    points, cells = meshes.crossed(8)
    mesh = meshes.build(points, cells)
    x = ufl.SpatialCoordinate(mesh)
    u = x[0] ** 2 + fem.Constant(mesh, float(sign)) * x[1] ** 2
    uh = Diffusion(mesh, f=-2.0 - 2 * sign, dirichlet=u).solve()
    inside = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) < 3 / 8
    estimate, error = (
        meshes.cell_values(recovery_estimate(ufl.grad(uh), better).indicators)[inside]
        for better in (recover_gradient(uh, method="midpoint"), ufl.grad(u))
    )
    np.testing.assert_allclose(estimate / error, effectivity, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_estimates_are_asymptotically_exact_on_parallel_triangles(method):
    ratios = []
    for n in (16, 32, 64):
        mesh = meshes.build(*meshes.simplices(n, n))
        exact = ufl.grad(bank_li(mesh))
        uh = Diffusion(mesh, f=-ufl.div(exact)).solve()
        recovered = recover_gradient(uh, method=method)
        ratios.append(distance(recovered, exact) / distance(ufl.grad(uh), exact))
    # The ratio bounds the effectivity's distance from 1, and falls as h.
    assert np.log2(np.divide(ratios[:-1], ratios[1:])).min() > 0.9
    assert ratios[-1] < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_quadratics_are_reproduced_on_parallel_triangles_up_to_the_boundary(method):
    points, cells = meshes.simplices(5, 4)
    points, cells = meshes.renumbered(
        points @ [[1, 0.3], [-0.4, 2]], cells, np.random.default_rng(0)
    )
    quadratic = Polynomial(2, 2)
    uh = quadratic.on(meshes.build(points, cells), ("Lagrange", 1))
    assert misfit(recover_gradient(uh, method=method), quadratic, order=1) < 1e-12


def test_midpoint_values_are_area_weighted_means():
    points, cells = square_86()
    uh = rough(meshes.build(points, cells), ("Lagrange", 1))
    edges, values = points[cells[:, 1:]] - points[cells[:, :1]], cell_rows(uh)
    raw, areas = np.linalg.solve(edges, values[:, 1:] - values[:, :1])[..., 0], np.linalg.det(edges)
    nodal = cell_rows(recover_gradient(uh, method="midpoint"))
    shared = (cells[:, None, :, None] == cells[None, :, None, :]).any(axis=3)
    one, other = np.nonzero(shared.sum(axis=2) == 2)
    found = np.einsum("ev,evd->ed", shared[one, other] / 2, nodal[one])
    weights = np.stack([areas[one], areas[other]])[..., None]
    expected = (weights * raw[[one, other]]).sum(axis=0) / weights.sum(axis=0)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_folded_patch_takes_the_cell_fit():
    # The quadratic map of the middle cell folds over at one of its vertices.
    points, cells = meshes.red_refined(np.array([[0, 0], [4, 0], [0, 4.0]]), np.array([[0, 1, 2]]))
    points[0] = [-9, -9]
    quadratic = Polynomial(2, 2)
    uh = quadratic.on(meshes.build(points, cells), ("Lagrange", 1))
    assert misfit(recover_gradient(uh, method="isoparametric"), quadratic, order=1) < 1e-10
