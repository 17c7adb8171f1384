import basix.ufl
import dolfinx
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
from support import meshes
from support.recovery import curved, tag_cells, wavy


def zero(element=("Lagrange", 1), mesh=None):
    return fem.Function(fem.functionspace(mesh or meshes.build(*meshes.simplices(3, 3)), element))


P1 = basix.ufl.element("Lagrange", "triangle", 1)
BERNSTEIN = basix.ufl.element("P", "triangle", 3, lagrange_variant=basix.LagrangeVariant.bernstein)
BUBBLE = basix.ufl.element("Bubble", "triangle", 3)


@pytest.mark.parametrize(
    ("recover", "element", "way_out"),
    [
        (recover_gradient, ("RT", 1), "recover_flux"),
        (recover_gradient, ("HHJ", 0), "recover_moment"),
        (recover_gradient, ("DG", 1), "recover_field"),
        (recover_gradient, ("CR", 1), "recover_field"),
        (recover_gradient, ("Lagrange", 5), "recover_field"),
        (recover_gradient, ("Lagrange", 1, (2, 2)), "recover_field"),
        (recover_gradient, BERNSTEIN, "recover_field"),
        (recover_gradient, basix.ufl.enriched_element([P1, BUBBLE]), "recover_field"),
        (recover_gradient, basix.ufl.quadrature_element("triangle", degree=2), "recover_field"),
        (recover_gradient, basix.ufl.mixed_element([P1, P1]), r"w\.sub\(0\)"),
        (recover_hessian, ("N1curl", 1), "recover_field"),
        (recover_flux, ("Lagrange", 1, (2,)), "recover_field"),
        (recover_flux, ("RT", 5), "recover_field"),
        (recover_flux, ("HHJ", 0), "recover_moment"),
        (recover_moment, ("BDM", 1), "recover_flux"),
        (recover_moment, ("HHJ", 3), "recover_field"),
    ],
)
def test_a_wrong_element_names_the_function_that_takes_it(recover, element, way_out):
    with pytest.raises(NotImplementedError, match=way_out):
        recover(zero(element))


@pytest.mark.parametrize(
    ("recover", "element"),
    [
        (recover_gradient, ("Lagrange", 1)),
        (recover_hessian, ("Lagrange", 1)),
        (recover_field, ("DG", 0)),
        (recover_flux, ("RT", 1)),
        (recover_moment, ("HHJ", 0)),
        (lambda uh: GradientRecovery(getattr(uh, "function_space", uh)).apply(uh), ("Lagrange", 1)),
        (lambda uh: recovery_estimate(uh, uh), ("Lagrange", 1)),
    ],
)
def test_wrong_objects_and_nan_are_refused(recover, element):
    function = zero(element)
    with pytest.raises(TypeError, match=r"must be a .*got a ndarray"):
        recover(function.x.array)
    function.x.array[3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        recover(function)


def test_regions_must_be_cell_tags_of_the_same_mesh():
    uh = zero()
    with pytest.raises(ValueError, match="another mesh"):
        recover_gradient(uh, regions=tag_cells(zero().function_space.mesh, lambda x: x[0]))
    vertices = dolfinx.mesh.meshtags(uh.function_space.mesh, 0, np.array([0], dtype=np.int32), 1)
    with pytest.raises(ValueError, match="dimension 2"):
        recover_gradient(uh, regions=vertices)


def test_meshes_that_a_method_does_not_take_are_refused():
    points, cells = meshes.simplices(3, 3)
    bent = meshes.build(np.column_stack([points, points[:, 0] ** 2]), cells, cell="triangle")
    with pytest.raises(NotImplementedError, match="bent surface"):
        recover_gradient(zero(mesh=bent))
    squares = meshes.build(*meshes.boxes(3, 3))
    for uh in zero(("Lagrange", 2)), zero(mesh=squares), zero(mesh=curved(points, cells, wavy)):
        with pytest.raises(NotImplementedError, match="straight triangles"):
            recover_gradient(uh, method="midpoint")
    with pytest.raises(NotImplementedError, match="quadrilateral"):
        recover_flux(zero(("RT", 1), squares))
    points[5] = points[6]
    with pytest.raises(ValueError, match="flat cell"):
        recover_gradient(zero(mesh=meshes.build(points, cells)), method="spr")


def test_apply_refuses_a_function_of_another_space():
    uh = zero(("Lagrange", 1, (2,)))
    with pytest.raises(ValueError, match="not in the space"):
        GradientRecovery(uh.function_space).apply(zero(("Lagrange", 1, (2,))))
    with pytest.raises(ValueError, match="not in the space"):
        GradientRecovery(uh.function_space.sub(0)).apply(uh.sub(1))


def test_expressions_without_values_are_refused():
    uh = zero()
    mesh = uh.function_space.mesh
    one, two = (zero(basix.ufl.quadrature_element("triangle", degree=k), mesh) for k in (1, 2))
    for expression, cause in [
        (ufl.grad(ufl.TrialFunction(uh.function_space)), "trial function"),
        (ufl.as_ufl(1.0), "no mesh"),
        (uh + zero(), "second mesh"),
        (1 / uh, "division by zero"),
        (one + two, "different quadrature points"),
        (ufl.FacetNormal(mesh), "facets"),
        (ufl.jump(uh), "facets"),
    ]:
        with pytest.raises(ValueError, match=cause):
            recover_field(expression)
    with pytest.raises(ValueError, match="at least 1"):
        recover_field(uh, degree=0)
    with pytest.raises(NotImplementedError, match="at most 4"):
        recover_field(uh, degree=5)


def test_an_estimate_needs_like_fields_and_a_positive_weight():
    recovered = zero(("Lagrange", 1, (2,)))
    raw = fem.Constant(recovered.function_space.mesh, [3.0, 4.0])
    with pytest.raises(ValueError, match="like with like"):
        recovery_estimate(raw[0], recovered)
    with pytest.raises(TypeError, match="scalar or a function"):
        recovery_estimate(raw, recovered, weight="energy")
    for weight, cause in [
        (-1, "negative"),
        (np.nan, "NaN"),
        (raw, "scalar"),
        (lambda e: e[0], "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            recovery_estimate(raw, recovered, weight=weight)
