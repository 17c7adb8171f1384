import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import recover_field, recover_gradient
from support import meshes
from support.recovery import (
    HARD_MESHES,
    Polynomial,
    cell_rows,
    curved,
    hard_mesh,
    misfit,
    rough,
    square_86,
    wavy,
)


@pytest.mark.parametrize("kind", HARD_MESHES)
@pytest.mark.parametrize(("degree", "shape"), [(1, ()), (2, (2, 3)), (4, (2,))])
def test_polynomial_fields_are_reproduced(kind, degree, shape):
    mesh, frame = hard_mesh(kind)
    polynomial = Polynomial(2, degree, shape, frame)
    field = recover_field(polynomial.on(mesh, ("DG", degree, shape or None)), degree=degree)
    assert field.ufl_shape == shape
    assert misfit(field, polynomial) < (1e-7 if kind == "shifted" else 1e-10)


def test_cell_means_of_a_linear_field_give_it_back():
    linear = Polynomial(3, 1)
    field = recover_field(linear.on(hard_mesh("distorted", 3)[0], ("DG", 0)))
    assert misfit(field, linear) < 1e-12


def test_a_formula_is_reproduced_on_curved_cells():
    x = ufl.SpatialCoordinate(curved(*meshes.boxes(4, 4), wavy))
    field = recover_field(x[0] * x[1], degree=2)
    assert misfit(field, lambda x, _: x[0] * x[1]) < 1e-12


@pytest.mark.parametrize("degree", [1, 2])
def test_a_gradient_gives_what_spr_does(degree):
    uh = rough(meshes.build(*square_86()), ("Lagrange", degree))
    expected = cell_rows(recover_gradient(uh, method="spr"))
    np.testing.assert_allclose(cell_rows(recover_field(ufl.grad(uh))), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("cell", "rule", "degree"), [("triangle", 1, 1), ("triangle", 2, 2), ("hexahedron", 2, 2)]
)
def test_a_quadrature_function_is_sampled_at_its_own_points(cell, rule, degree):
    mesh = meshes.build(*meshes.grid(cell, 3))
    polynomial = Polynomial(mesh.topology.dim, degree, (3,))
    element = basix.ufl.quadrature_element(cell, value_shape=(3,), degree=rule)
    stress = fem.Function(fem.functionspace(mesh, element))
    stress.x.array[:] = polynomial(stress.function_space.tabulate_dof_coordinates().T).T.ravel()
    field = recover_field(stress)
    assert field.ufl_element().degree == degree
    assert misfit(field, polynomial) < 1e-11
    trace = recover_field(stress[0] + stress[1], degree=degree)
    assert misfit(trace, lambda x, _: polynomial(x)[:2].sum(axis=0)) < 1e-11


def test_a_symmetric_tensor_comes_back_whole():
    mesh = meshes.build(*meshes.simplices(3, 3))
    stress = fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2), True)))
    stress.x.array.reshape(-1, 3)[:] = [1, 2, 3]
    np.testing.assert_allclose(
        recover_field(stress).x.array.reshape(-1, 4) - [1, 2, 2, 3], 0, atol=1e-13
    )
