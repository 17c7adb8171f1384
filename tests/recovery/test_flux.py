import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import MixedDiffusion, recover_flux
from support import meshes
from support.recovery import (
    HARD_MESHES,
    Polynomial,
    bank_li,
    bisected,
    canonical_interpolant,
    cell_rows,
    curved,
    distance,
    hard_mesh,
    misfit,
    rotation,
    rough,
    square_86,
    wavy,
    with_dofs_of,
)

TRIANGLES = [("RT", 1), ("RT", 2), ("RT", 3), ("RT", 4), ("BDM", 1), ("BDM", 2), ("BDM", 3)]
TETRAHEDRA = [("RT", 1), ("RT", 2), ("BDM", 1), ("BDM", 2)]


def reproduction_error(mesh, element, frame=None, lowered=0):
    degree = element[1] + (element[0] == "BDM") - lowered
    polynomial = Polynomial(mesh.topology.dim, degree, (mesh.geometry.dim,), frame)
    return misfit(recover_flux(canonical_interpolant(polynomial, mesh, *element)), polynomial)


@pytest.mark.parametrize("kind", HARD_MESHES)
@pytest.mark.parametrize("element", TRIANGLES)
def test_polynomials_are_recovered_from_their_interpolants_on_triangles(element, kind):
    mesh, frame = hard_mesh(kind)
    assert reproduction_error(mesh, element, frame) < (1e-6 if kind == "shifted" else 1e-9)


@pytest.mark.parametrize("kind", ["distorted", "stretched"])
@pytest.mark.parametrize("element", TETRAHEDRA)
def test_polynomials_are_recovered_from_their_interpolants_on_tetrahedra(element, kind):
    mesh, frame = hard_mesh(kind, 3)
    assert reproduction_error(mesh, element, frame) < 1e-9


def test_polynomials_are_recovered_on_curved_cells():
    assert reproduction_error(curved(*meshes.simplices(5, 5), wavy), ("RT", 2)) < 1e-11


def test_a_planar_mesh_in_space_is_an_ordinary_one():
    points, cells = square_86()
    frame = rotation(3, np.random.default_rng(0))[:2]
    flat = rough(meshes.build(points, cells), ("RT", 2))
    flux = with_dofs_of(flat, meshes.build(points @ frame, cells, cell="triangle"), ("RT", 2))
    expected = cell_rows(recover_flux(flat)) @ frame
    np.testing.assert_allclose(cell_rows(recover_flux(flux)), expected, atol=1e-11)


def test_a_strip_lowers_the_degree():
    with pytest.warns(UserWarning, match="to 1 at"):
        assert (
            reproduction_error(meshes.build(*meshes.simplices(9, 1)), ("BDM", 1), lowered=1) < 1e-11
        )


@pytest.mark.parametrize(
    ("degree", "raw", "recovered"),
    [(1, 3.658e-1, 6.5e-2), (2, 5.224e-3, 4.5e-4), (3, 5.935e-5, 2.1e-5), (4, 5.626e-7, 5.7e-7)],
)
def test_errors_on_a_refined_delaunay_mesh(degree, raw, recovered):
    mesh = meshes.build(*meshes.red_refined(*square_86(), 3))
    exact = ufl.grad(bank_li(mesh))
    flux, _ = MixedDiffusion(mesh, degree=degree, f=-ufl.div(exact)).solve()
    assert distance(flux, exact) == pytest.approx(raw, rel=1e-3)
    assert distance(recover_flux(flux), exact) <= 1.15 * recovered


def orders(refined, levels, convection):
    errors = []
    for level in levels:
        mesh = meshes.build(*refined(*square_86(), level))
        u, x = bank_li(mesh), ufl.SpatialCoordinate(mesh)
        exact, terms = ufl.grad(u), {"f": 0}
        if convection:
            terms = {"b": ufl.as_vector([1 + x[1], -2]), "c": 3, "f": 3 * u}
            exact += terms["b"] * u
        terms["f"] -= ufl.div(exact)
        flux, _ = MixedDiffusion(mesh, degree=2, **terms).solve()
        errors.append([distance(flux, exact), distance(recover_flux(flux), exact)])
    return -np.polyfit(levels, np.log2(errors), 1)[0], errors[-1]


def test_the_flux_superconverges_under_bisection():
    (raw, recovered), last = orders(bisected, [1, 2, 3, 4], convection=False)
    assert raw < 2.05
    assert recovered > 2.5
    assert last[1] < last[0] / 5


def test_the_flux_superconverges_with_convection_and_reaction():
    (raw, recovered), _ = orders(meshes.red_refined, [2, 3], convection=True)
    assert raw < 2.05
    assert recovered > 3


def test_cells_of_both_orientations_in_space_are_refused():
    points, cells = meshes.simplices(3, 3)
    mesh = meshes.build(points @ np.eye(2, 3), cells, cell="triangle")
    with pytest.raises(ValueError, match="both orientations"):
        recover_flux(fem.Function(fem.functionspace(mesh, ("RT", 1))))
