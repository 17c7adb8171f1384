"""Input that DOLFINx takes is read as DOLFINx reads it, or refused by name."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import dolfinx_recovery as dr
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes


def torsion(mesh, element=("Lagrange", 1), k=1):
    space = fem.functionspace(mesh, element)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, L = k * inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(0.0, dofs, space)]
    return a == L, solve_forms(a, L, bcs, None, "u"), bcs


def totals(equation, uh, bcs):
    bound = dr.guaranteed_estimate(equation, uh, bcs, lower=True)
    assert bound.guaranteed
    goal = dr.goal_estimate(equation, uh, bcs, goal=uh * dx)
    recovered = (dr.recover_gradient(uh), dr.recover_field(grad(uh)))
    return [
        *(bound.total, bound.lower, *goal.interval),
        dr.implicit_estimate(equation, uh, bcs).total,
        *(dr.recovery_estimate(grad(uh), field).total for field in recovered),
    ]


def create(domain, points, cells):
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, x=points, e=domain)


def test_two_meshes_from_one_ufl_mesh_are_told_apart():
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    equation, uh, bcs = first = torsion(create(domain, *meshes.simplices(6, 6)))
    expected = totals(*first)
    other = torsion(create(domain, *meshes.simplices(2, 2)))[1]
    assert totals(*first) == pytest.approx(expected, rel=1e-12)
    assert domain.ufl_cargo() is other.function_space.mesh._cpp_object

    v = ufl.TestFunction(uh.function_space)
    for call in (
        lambda: dr.guaranteed_estimate(equation.lhs == inner(other, v) * dx, uh, bcs),
        lambda: dr.guaranteed_estimate(equation, other),
        lambda: dr.goal_estimate(equation, uh, bcs, goal=other * uh * dx),
        lambda: dr.goal_estimate(equation, uh, bcs, goal=uh * dx + other * dx),
        lambda: dr.guaranteed_estimate(equation, uh, bcs, dirichlet_data=other),
        lambda: dr.recovery_estimate(uh, other),
    ):
        with pytest.raises(ValueError, match=r"mesh|space of uh"):
            call()


def trapezoids(dim, n=3):
    points, cells = meshes.boxes(*[n] * dim)
    points[:, 0] *= 1 + 0.3 * points[:, 1]
    return points, cells


def test_a_coefficient_may_be_split_from_a_mixed_space_on_mapped_cells():
    mesh = meshes.build(*trapezoids(2))
    element = basix.ufl.element("Lagrange", "quadrilateral", 1)
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([element] * 2)))
    w.sub(1).interpolate(lambda x: 1 + x[1])
    split, whole = (
        dr.guaranteed_estimate(*torsion(mesh, k=k)) for k in (ufl.split(w)[1], w.sub(1).collapse())
    )
    assert split.guaranteed
    assert split.total == pytest.approx(whole.total, rel=1e-6)


def test_tensor_product_elements_give_what_the_usual_ones_give():
    def element(degree):
        arguments = basix.ElementFamily.P, basix.CellType.quadrilateral, degree
        return basix.create_tp_element(*arguments, basix.LagrangeVariant.gll_warped)

    points, cells = trapezoids(2)
    domain = ufl.Mesh(basix.ufl.blocked_element(basix.ufl.wrap_element(element(1)), shape=(2,)))
    mesh = create(
        domain, points, np.ascontiguousarray(cells[:, np.argsort(element(1).dof_ordering)])
    )
    expected = totals(*torsion(meshes.build(points, cells, MPI.COMM_SELF), ("Lagrange", 2)))
    for space in (("Lagrange", 2), basix.ufl.wrap_element(element(2))):
        assert totals(*torsion(mesh, space)) == pytest.approx(expected, rel=1e-6)


def test_the_tag_minus_one_means_everywhere_and_a_repeated_entity_is_refused():
    equation, uh, bcs = torsion(meshes.build(*meshes.simplices(4, 4), MPI.COMM_SELF))
    mesh, v = uh.function_space.mesh, ufl.TestFunction(uh.function_space)
    cells = np.arange(32, dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, cells % 2 * 2 - 1)
    for measure in (dx(-1, subdomain_data=tags), dx(-1, domain=mesh)):
        estimate = dr.goal_estimate(
            equation.lhs == inner(1, v) * measure, uh, bcs, goal=uh * measure
        )
        assert estimate.guaranteed
        assert estimate.value == pytest.approx(1 / 3, abs=estimate.total)

    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    for measure, dim, entities in ((dx, 2, cells), (ds, 1, facets)):
        twice = measure(1, subdomain_data=dolfinx.mesh.meshtags(mesh, dim, entities.repeat(2), 1))
        with pytest.raises(ValueError, match="tagged 1 twice"):
            dr.goal_estimate(equation, uh, bcs, goal=uh * twice)
        with pytest.raises(ValueError, match="tagged 1 twice"):
            dr.guaranteed_estimate(equation.lhs == inner(1, v) * twice, uh, bcs)


def test_the_solution_may_be_in_a_twin_of_the_forms_space():
    mesh = meshes.build(*meshes.simplices(4, 4))
    problem, found = dr.Diffusion(mesh, f=1), []
    own = problem.solve()
    for space in own.function_space, fem.functionspace(mesh, ("Lagrange", 1)):
        uh, time = fem.Function(space), fem.Constant(mesh, np.float64(0))
        estimator = dr.TransientEstimator(problem.equation, uh, problem.bcs, time=time)
        uh.x.array[:], time.value = own.x.array, 1
        goal = dr.goal_estimate(problem.equation, uh, problem.bcs, goal=uh * ufl.dx)
        found.append([*estimator.step().parts.values(), *goal.interval])
    assert found[1] == pytest.approx(found[0], rel=1e-10)
