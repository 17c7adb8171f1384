"""Bad and unsupported input is refused, by name, on all ranks."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dS, ds, dx, grad

from dolfinx_recovery import Diffusion, equilibrate, guaranteed_estimate
from support import meshes
from support.faults import changed, on_last_rank
from support.problems import interpolate

pytestmark = pytest.mark.parallel


def poisson(mesh=None):
    problem = Diffusion(mesh or meshes.build(*meshes.simplices(3, 3)), f=1)
    a, L = problem.equation.lhs, problem.equation.rhs
    v, u = a.arguments()
    space = u.ufl_function_space()
    uh = fem.Function(space) if mesh else problem.solve()
    x = ufl.SpatialCoordinate(space.mesh)
    return SimpleNamespace(a=a, L=L, u=u, v=v, uh=uh, bcs=problem.bcs, mesh=space.mesh, x=x)


def laplace_in(mesh, element, dtype=np.float64):
    space = fem.functionspace(mesh, element)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return {
        "equation": ufl.inner(grad(u), grad(v)) * dx == 0,
        "uh": fem.Function(space, dtype=dtype),
        "bcs": [],
    }


def with_mesh(points, cells, **options):
    other = poisson(meshes.build(points, cells, **options))
    return {"equation": other.a == other.L, "uh": other.uh, "bcs": other.bcs}


def moved(position):
    points, cells = meshes.simplices(2, 2)
    points[4] = position
    return with_mesh(points, cells)


def bent(_):
    points, cells = meshes.simplices(2, 2)
    return with_mesh(np.column_stack([points, points[:, 0] ** 2]), cells, cell="triangle")


def at_quadrature_points(p):
    element = basix.ufl.quadrature_element("triangle", degree=2)
    return fem.Function(fem.functionspace(p.mesh, element))


def listed(p, measure, entities):
    data = [(1, np.array(on_last_rank(entities, []), dtype=np.int32))]
    return {"equation": p.a == p.v * ufl.Measure(measure, subdomain_data=data)(1)}


CASES = [
    (TypeError, "Compiled forms", lambda p: {"equation": fem.form(p.a) == fem.form(p.L)}),
    (TypeError, "Compiled forms", lambda p: {"equation": p.a == fem.form(p.L)}),
    (TypeError, "F == 0", lambda p: {"equation": p.a}),
    (TypeError, "uh must be", lambda p: {"uh": on_last_rank(p.uh.x.array, p.uh)}),
    (TypeError, "dirichletbc", lambda p: {"bcs": on_last_rank([0.0], p.bcs)}),
    (TypeError, "whole number", lambda p: {"iterations": 1.5}),
    (TypeError, "facet indices", lambda p: {"dirichlet_facets": [0.5]}),
    (ValueError, "at least 0", lambda p: {"iterations": on_last_rank(-1, 1)}),
    (ValueError, "'RT', 'BDM'", lambda p: {"space": "N1curl"}),
    (ValueError, "does not meet bcs", lambda p: {"uh": changed(p.uh, 1.0)}),
    (
        ValueError,
        "does not meet bcs",
        lambda p: {"uh": interpolate(p.uh + 1e-3, p.uh.function_space)},
    ),
    (ValueError, "uh holds NaN", lambda p: {"uh": changed(p.uh, np.nan)}),
    (
        ValueError,
        "coefficient .* NaN",
        lambda p: {"equation": p.a == changed(p.uh, np.nan) * p.v * dx},
    ),
    (ValueError, "form is NaN", lambda p: {"equation": p.a == ufl.sqrt(p.x[0] - 0.1) * p.v * dx}),
    (
        ValueError,
        "diffusion .* NaN",
        lambda p: {"equation": fem.Constant(p.mesh, np.nan) * p.a == p.L},
    ),
    (ValueError, "do not add up", lambda p: {"bcs": []}),
    (ValueError, "flat cell", lambda p: moved([0.25, 0])),
    (ValueError, "inverted cell", lambda p: moved([1.2, 0.3])),
    (ValueError, "different meshes", lambda p: {"uh": poisson().uh}),
    (ValueError, "another mesh", lambda p: {"bcs": poisson().bcs}),
    (ValueError, "another mesh", lambda p: {"equation": p.a == poisson().uh * p.v * dx(p.mesh)}),
    (ValueError, "space of uh", lambda p: {"uh": laplace_in(p.mesh, ("Lagrange", 2))["uh"]}),
    (ValueError, "neither a trial function nor uh", lambda p: {"equation": p.L == 0}),
    (ValueError, "has no tags", lambda p: {"equation": p.a == p.v * ds(1)}),
    (ValueError, "not facets", lambda p: {"dirichlet_facets": on_last_rank([10**6], [])}),
    (
        ValueError,
        "do not constrain",
        lambda p: {"dirichlet_facets": np.arange(p.mesh.topology.index_map(1).size_local)},
    ),
    (NotImplementedError, "dS terms", lambda p: {"equation": p.a == p.v.dx(0)("+") * dS}),
    (NotImplementedError, "interior facets", lambda p: listed(p, "ds", [0, 0, 0, 1, 0, 2])),
    (ValueError, "twice", lambda p: listed(p, "dx", [0, 0])),
    (NotImplementedError, "Nitsche", lambda p: {"equation": p.a - p.u.dx(0) * p.v * ds == p.L}),
    (NotImplementedError, "Nitsche", lambda p: {"equation": p.a == p.v.dx(0) * ds}),
    (NotImplementedError, "no diffusion", lambda p: {"equation": p.u * p.v * dx == p.L}),
    (
        NotImplementedError,
        "system",
        lambda p: laplace_in(p.mesh, ("RT", 1)) | {"equation": [[p.a]] == [p.L]},
    ),
    (NotImplementedError, "no dS term couples", lambda p: laplace_in(p.mesh, ("DG", 1))),
    (NotImplementedError, "system", lambda p: laplace_in(p.mesh, ("Lagrange", 1, (2,)))),
    (NotImplementedError, "degree 1 to 4", lambda p: laplace_in(p.mesh, ("Lagrange", 5))),
    (NotImplementedError, "degree 1 to 4", lambda p: laplace_in(p.mesh, ("DG", 0))),
    (NotImplementedError, "complex", lambda p: {"equation": p.a == 1j * p.v * dx}),
    (
        NotImplementedError,
        "quadrature points",
        lambda p: {"equation": p.a == at_quadrature_points(p) * p.v * dx},
    ),
    (NotImplementedError, "interval", lambda p: with_mesh(*meshes.boxes(8))),
    (NotImplementedError, "bent", bent),
    (NotImplementedError, "BDM", lambda p: with_mesh(*meshes.boxes(2, 2)) | {"space": "BDM"}),
    (
        NotImplementedError,
        "float32",
        lambda p: laplace_in(
            dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, dtype=np.float32),
            ("Lagrange", 1),
            np.float32,
        ),
    ),
]


@pytest.fixture(scope="module")
def problem():
    return poisson()


@pytest.mark.parametrize(("error", "words", "change"), CASES, ids=[case[1] for case in CASES])
def test_bad_input_is_refused(problem, error, words, change):
    arguments = {"equation": problem.a == problem.L, "uh": problem.uh, "bcs": problem.bcs}
    arguments |= change(problem)
    for function in (guaranteed_estimate, equilibrate):
        with pytest.raises(error, match=words):
            function(**arguments)


@pytest.mark.parametrize(
    ("error", "words", "data"),
    [
        (TypeError, "UFL expression", lambda p: np.sin),
        (ValueError, "scalar", lambda p: p.x),
        (ValueError, "another mesh", lambda p: poisson().x[0]),
        (ValueError, "NaN", lambda p: ufl.ln(dot(p.x, p.x) - 0.5)),
    ],
)
def test_bad_dirichlet_data_is_refused(problem, error, words, data):
    with pytest.raises(error, match=words):
        guaranteed_estimate(
            problem.a == problem.L, problem.uh, problem.bcs, dirichlet_data=data(problem)
        )
