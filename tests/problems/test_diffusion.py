import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, guaranteed_estimate
from support import meshes
from support.problems import DIRICHLET, NEUMANN, ROBIN, all_three, tag_boundary


@pytest.fixture
def mesh(ghost_mode):
    return meshes.build(*meshes.simplices(3, 3), ghost_mode=ghost_mode)


@pytest.mark.parallel
@pytest.mark.parametrize("by_tag", [False, True])
def test_a_solution_in_the_space_is_found_with_all_terms(mesh, by_tag):
    x, level = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 1.0)
    u, a = level + x[0] * x[1] - x[1] ** 2, np.array([[2.0, 1], [1, 3]])
    flux = ufl.as_matrix(a) * ufl.grad(u)
    problem = Diffusion(
        mesh,
        degree=2,
        a=a,
        c=4,
        f=4 * u - ufl.div(flux),
        dirichlet={DIRICHLET: u, ROBIN: u} if by_tag else u,
        neumann={NEUMANN: ufl.dot(flux, ufl.FacetNormal(mesh))},
        facet_tags=tag_boundary(mesh, all_three),
    )
    for level.value in (1, 5):
        uh = problem.solve()
        assert meshes.integrate((uh - u) ** 2) < 1e-24
        assert guaranteed_estimate(problem.equation, uh, problem.bcs).total < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"degree": 0}, ValueError, "at least 1"),
        ({"a": [1, 2]}, ValueError, "shape"),
        ({"f": np.sin}, TypeError, "SpatialCoordinate"),
        ({"c": np.nan}, ValueError, "finite"),
        ({"neumann": 1}, TypeError, "dict"),
        ({"neumann": {7: 1}}, ValueError, "no facet has"),
        ({"neumann": {NEUMANN: 1}, "facet_tags": None}, ValueError, "pass the MeshTags"),
        ({"neumann": {NEUMANN: 1}, "dirichlet": {NEUMANN: 0}}, ValueError, "pick one"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    mesh = meshes.build(*meshes.simplices(3, 3))
    with pytest.raises(error, match=words):
        Diffusion(mesh, **{"facet_tags": tag_boundary(mesh, all_three)} | options)
