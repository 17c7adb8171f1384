"""Fields that are held at quadrature points, and complex ones."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import (
    GradientRecovery,
    recover_field,
    recover_flux,
    recover_gradient,
    recover_hessian,
    recover_moment,
    recovery_estimate,
)
from dolfinx_recovery.recovery.raw.field_values import sample
from support import meshes
from support.recovery import rough
from support.walls import holed, interpolant


def smooth(cell, degree):
    mesh = meshes.build(*meshes.grid(cell, 4 if cell.endswith("hedron") else 8))
    x = ufl.SpatialCoordinate(mesh)
    return mesh, interpolant(mesh, ufl.sin(3 * x[0]) * ufl.exp(x[1]), degree)


def at_points(mesh, field, rule):
    element = basix.ufl.quadrature_element(mesh.basix_cell(), field.ufl_shape, degree=rule)
    stored = fem.Function(fem.functionspace(mesh, element), dtype=np.float64)
    values = sample(mesh, field, element.custom_quadrature()[0])
    stored.x.array[: values.size] = values.ravel()
    return stored


@pytest.mark.parametrize(
    ("cell", "degree", "rule"),
    [
        ("triangle", 1, 1),
        ("triangle", 1, 2),
        pytest.param("triangle", 2, 2, marks=pytest.mark.parallel),
        ("triangle", 2, 4),
        ("quadrilateral", 1, 2),
        ("quadrilateral", 2, 4),
        ("tetrahedron", 2, 2),
    ],
)
def test_a_stored_field_is_estimated_as_its_expression_is(cell, degree, rule):
    mesh, uh = smooth(cell, degree)
    stored = at_points(mesh, ufl.grad(uh), rule)
    expected = recovery_estimate(ufl.grad(uh), recover_field(ufl.grad(uh))).total
    for recovered in recover_field(stored), recover_field(stored, degree=degree):
        assert recovery_estimate(stored, recovered).total == pytest.approx(expected, rel=0.1)


def test_points_that_do_not_determine_the_field_are_named():
    mesh, uh = smooth("triangle", 2)
    stored = at_points(mesh, ufl.grad(uh), 1)
    assert "degree 0" in recovery_estimate(stored, recover_field(stored)).reasons[-1]
    with pytest.warns(UserWarning, match="points are too few"):
        recovery_estimate(stored, recover_gradient(uh))


def complex_and_parts(element):
    mesh = holed(meshes.simplices, 0.2)
    real = meshes.real(rough(mesh, element))
    imaginary = real.copy()
    imaginary.x.array[:] = real.x.array**2
    whole = fem.Function(real.function_space, dtype=np.complex128)
    whole.x.array[:] = real.x.array + 1j * imaginary.x.array
    return whole, real, imaginary


RECOVERIES = {
    "gradient": (("Lagrange", 2), recover_gradient),
    "spr": (("Lagrange", 2), lambda f: recover_gradient(f, method="spr")),
    "operator": (("Lagrange", 2), lambda f: GradientRecovery(f.function_space).apply(f)),
    "hessian": (("Lagrange", 2), recover_hessian),
    "field": (("Lagrange", 2), lambda f: recover_field(ufl.grad(f))),
    "flux": (("RT", 1), recover_flux),
    "moment": (("HHJ", 0), recover_moment),
    "average": (("HHJ", 0), lambda f: recover_moment(f, method="average")),
}


@pytest.mark.parametrize("name", RECOVERIES)
def test_a_complex_field_is_recovered_as_its_two_parts_are(name):
    element, recover = RECOVERIES[name]
    whole, real, imaginary = (recover(f).x.array for f in complex_and_parts(element))
    np.testing.assert_allclose(whole, real + 1j * imaginary, atol=1e-11 * np.abs(whole).max())


@pytest.mark.parallel
def test_the_estimates_of_the_two_parts_add_in_squares():
    whole, real, imaginary = (
        recovery_estimate(ufl.grad(f), recover_gradient(f), weight=2).total
        for f in complex_and_parts(("Lagrange", 2))
    )
    assert whole == pytest.approx(np.hypot(real, imaginary), rel=1e-11)
