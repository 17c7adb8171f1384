"""The results on all ranks together are those of one rank alone, and so are the errors."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

from dolfinx_recovery import Diffusion, guaranteed_estimate, implicit_estimate
from support import meshes
from support.faults import changed, on_last_rank
from support.implicit import UNSOLVED, Kinked, nodal_values, two_material_grid

pytestmark = [pytest.mark.parallel, UNSOLVED]


def rough_problem(mesh, degree):
    """A solution that no fit matches, and some cells that are too few for a fit."""
    problem = Kinked(mesh, degree, c=20)
    problem.uh.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] - x[2]))
    problem.k.interpolate(lambda x: np.where(x[0] < 0.5, 1, 2 + x[1] * (x[1] > 0.7)))
    return problem


def assert_same(found, expected):
    assert found.total == pytest.approx(expected.total, rel=1e-9)
    for name in ("error", "indicators"):
        values = nodal_values(getattr(expected, name))
        np.testing.assert_allclose(
            nodal_values(getattr(found, name)), values, rtol=0, atol=1e-9 * np.abs(values).max()
        )


@pytest.mark.parametrize(("cell", "degree", "idle"), [("triangle", 2, 0), ("hexahedron", 2, 1)])
def test_partition_does_not_matter(cell, degree, idle, ghost_mode):
    """On one rank, the mesh is built twice in different orders, which must not matter either."""
    points, cells = two_material_grid(cell)
    order = np.random.default_rng(1).permutation(len(points))
    alone = rough_problem(
        meshes.build(points[order], np.argsort(order)[cells], MPI.COMM_SELF), degree
    )
    together = rough_problem(meshes.build(points, cells, ghost_mode=ghost_mode, idle=idle), degree)
    for method in ("fit", "facet_average", "gradient_average"):
        found, expected = (
            implicit_estimate(*problem.arguments, boundary_data=method)
            for problem in (together, alone)
        )
        assert_same(found, expected)
        values = found.error.x.array.copy()
        found.error.x.scatter_forward()
        np.testing.assert_array_equal(found.error.x.array, values)


def undefined_load(a, measure):
    v = a.arguments()[0]
    return a == ufl.sqrt(ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0] - 0.1) * v * measure


BAD_INPUT = {
    "compiled": lambda a, L, uh, bcs: (fem.form(a) == fem.form(L), uh, bcs),
    "array": lambda a, L, uh, bcs: (a == L, on_last_rank(uh.x.array, uh), bcs),
    "off bcs": lambda a, L, uh, bcs: (a == L, changed(uh, 1), bcs),
    "NaN solution": lambda a, L, uh, bcs: (a == L, changed(uh, np.nan), bcs),
    "NaN load": lambda a, L, uh, bcs: (undefined_load(a, dx), uh, bcs),
    "NaN datum": lambda a, L, uh, bcs: (undefined_load(a, ufl.ds), uh, []),
    "unbalanced": lambda a, L, uh, bcs: (a == L, uh, []),
}


@pytest.fixture(scope="module")
def poisson():
    problem = Diffusion(meshes.build(*meshes.simplices(3, 3)), f=1)
    a, L = problem.equation.lhs, problem.equation.rhs
    return a, L, fem.Function(a.arguments()[0].ufl_function_space()), problem.bcs


@pytest.mark.parametrize("spoil", BAD_INPUT.values(), ids=BAD_INPUT)
def test_bad_input_raises_what_the_guaranteed_estimate_raises(poisson, spoil):
    arguments = spoil(*poisson)
    with pytest.raises((TypeError, ValueError, NotImplementedError)) as expected:
        guaranteed_estimate(*arguments)
    with pytest.raises(expected.type) as found:
        implicit_estimate(*arguments)
    assert str(found.value) == str(expected.value)


def test_a_load_on_interior_facets_is_refused(poisson):
    a, _, uh, bcs = poisson
    with pytest.raises(NotImplementedError, match="dS terms"):
        implicit_estimate(a == ufl.avg(a.arguments()[0]) * ufl.dS, uh, bcs)


def test_unknown_boundary_data_is_refused(poisson):
    a, L, uh, bcs = poisson
    with pytest.raises(ValueError, match="'fit', 'facet_average', 'gradient_average'"):
        implicit_estimate(a == L, uh, bcs, boundary_data=on_last_rank("ppr", "fit"))
