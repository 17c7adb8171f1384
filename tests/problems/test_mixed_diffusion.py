import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import MixedDiffusion
from support import meshes
from support.recovery import curved, distance, square_86, wavy

LEFT, RIGHT = 1, 2


def sides(mesh):
    """Tags for the left side and the right side of the unit box."""
    dim = mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim, lambda x: np.abs(x[0] - 0.5) > 0.44)
    mesh.topology.create_connectivity(dim, dim + 1)
    right = dolfinx.mesh.compute_midpoints(mesh, dim, facets)[:, 0] > 0.5
    return dolfinx.mesh.meshtags(mesh, dim, facets, np.where(right, RIGHT, LEFT).astype(np.int32))


@pytest.mark.parallel
@pytest.mark.parametrize(("family", "dim"), [("RT", 2), ("BDM", 3)])
def test_a_solution_in_the_space_is_found_with_all_terms(family, dim, ghost_mode):
    rng = np.random.default_rng(0)
    grid = meshes.renumbered(*meshes.distorted(*meshes.simplices(*[3] * dim), 0.05, rng), rng)
    mesh = meshes.build(*grid, ghost_mode=ghost_mode, idle=1)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    a, b = np.eye(dim) + 0.3, np.arange(1.0, dim + 1)
    u = 1 + 2 * x[0] - x[dim - 1]
    exact = fem.Constant(mesh, a) * ufl.grad(u) + fem.Constant(mesh, b) * u
    problem = MixedDiffusion(
        mesh,
        degree=2,
        family=family,
        a=a,
        b=b,
        c=2,
        f=2 * u - ufl.div(exact),
        dirichlet=u,
        neumann={RIGHT: ufl.dot(exact, n)},
        facet_tags=sides(mesh),
    )
    flux, uh = problem.solve()
    assert (flux.name, uh.name) == ("flux", "u")
    assert distance(ufl.as_vector([*flux, uh]), ufl.as_vector([*exact, u]), degree=2) < 1e-11


def test_untagged_facets_have_no_flux_and_new_constants_are_seen():
    points, cells = square_86()
    mesh = meshes.build(points @ np.eye(2, 3), cells, cell="triangle")
    inflow = fem.Constant(mesh, 1.0)
    problem = MixedDiffusion(
        mesh, a=2, dirichlet={LEFT: 0}, neumann={RIGHT: inflow}, facet_tags=sides(mesh)
    )
    inflow.value = 3
    flux, uh = problem.solve()
    assert distance(flux, ufl.as_vector([3, 0, 0]), degree=2) < 1e-12
    np.testing.assert_allclose(meshes.cell_values(uh), 1.5 * points[cells].mean(axis=1)[:, 0])


def test_a_curved_side_lets_the_given_flux_through():
    mesh = curved(*meshes.simplices(4, 4), wavy)
    tags, datum = sides(mesh), 1 + ufl.SpatialCoordinate(mesh)[1]
    flux, _ = MixedDiffusion(mesh, degree=2, neumann={RIGHT: datum}, facet_tags=tags).solve()
    side = ufl.Measure("ds", domain=mesh, subdomain_data=tags)(RIGHT)
    assert abs(meshes.integrate(ufl.dot(flux, ufl.FacetNormal(mesh)) - datum, 8, side)) < 1e-8


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"family": "N1curl"}, ValueError, "'RT', 'BDM'"),
        ({"degree": 0}, ValueError, "at least 1"),
        ({"b": 1}, ValueError, r"shape \(2,\)"),
        ({"f": lambda x: x[0]}, TypeError, "SpatialCoordinate"),
        ({"neumann": {RIGHT: 1}}, ValueError, "facet_tags"),
    ],
)
def test_bad_arguments_are_named(options, error, cause):
    with pytest.raises(error, match=cause):
        MixedDiffusion(meshes.build(*meshes.simplices(2, 2)), **options)


def test_squares_are_refused():
    with pytest.raises(NotImplementedError, match="use Diffusion"):
        MixedDiffusion(meshes.build(*meshes.boxes(2, 2)))
