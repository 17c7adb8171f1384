import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import recover_moment
from support import meshes
from support.recovery import (
    HARD_MESHES,
    Polynomial,
    canonical_interpolant,
    cell_rows,
    hard_mesh,
    misfit,
    rotation,
    rough,
    square_86,
    with_dofs_of,
)


def symmetric(degree, frame=None, onto=None):
    polynomial = Polynomial(2, degree, (2, 2), frame)
    weights = polynomial.weights + polynomial.weights.swapaxes(0, 1)
    onto = np.eye(2) if onto is None else onto
    polynomial.weights = np.einsum("ia,jb,ijm->abm", onto, onto, weights)
    return polynomial


@pytest.mark.parametrize("kind", HARD_MESHES)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_fit_recovers_polynomials_from_their_interpolants(degree, kind):
    mesh, frame = hard_mesh(kind)
    polynomial = symmetric(degree, frame, np.linalg.inv(frame[0]))
    moment = canonical_interpolant(polynomial, mesh, "HHJ", degree - 1)
    # Stretched 1000 : 1, the moment's normal components are 1e-6 of its size.
    loses_six_digits = kind == "shifted" or (kind, degree) == ("stretched", 1)
    assert misfit(recover_moment(moment), polynomial) < (1e-6 if loses_six_digits else 1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_average_keeps_what_is_smooth_already(degree):
    polynomial = symmetric(degree - 1)
    moment = polynomial.on(hard_mesh("distorted")[0], ("HHJ", degree - 1))
    assert misfit(recover_moment(moment, method="average"), polynomial) < 1e-11


def test_the_average_is_exact_for_linear_moments_inside_a_uniform_mesh():
    points, cells = meshes.simplices(5, 5)
    polynomial = symmetric(1)
    averaged = recover_moment(
        polynomial.on(meshes.build(points, cells), ("HHJ", 0)), method="average"
    )
    inside = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) < 0.3
    exact = polynomial(points[cells[inside]].reshape(-1, 2).T).T
    np.testing.assert_allclose(cell_rows(averaged)[inside].reshape(-1, 4), exact, atol=1e-12)


def test_a_planar_mesh_in_space_is_an_ordinary_one():
    rng = np.random.default_rng(0)
    (points, cells), frame = meshes.renumbered(*square_86(), rng), rotation(3, rng)[:2]
    flat = rough(meshes.build(points, cells), ("HHJ", 1))
    moment = with_dofs_of(flat, meshes.build(points @ frame, cells, cell="triangle"), ("HHJ", 1))
    expected = frame.T @ cell_rows(recover_moment(flat)).reshape(-1, 2, 2) @ frame
    np.testing.assert_allclose(
        cell_rows(recover_moment(moment)).reshape(-1, 3, 3), expected, atol=1e-10
    )


def test_a_part_of_a_mixed_function_works_as_it_is():
    parts = [basix.ufl.element("Lagrange", "triangle", 1), basix.ufl.element("HHJ", "triangle", 0)]
    mixed = fem.Function(
        fem.functionspace(meshes.build(*square_86()), basix.ufl.mixed_element(parts))
    )
    mixed.x.array[:] = np.random.default_rng(0).normal(size=len(mixed.x.array))
    found, expected = (recover_moment(part) for part in (mixed.sub(1), mixed.sub(1).collapse()))
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-9)
