import numpy as np
import pytest
from dolfinx import fem

from dolfinx_recovery import refine, solve_to_tolerance
from dolfinx_recovery.adaptivity.posing import solving
from support import entities, meshes, posing, shapes
from support.posing import held

parallel = pytest.mark.parallel


def radius(x):
    return np.hypot(x[0], x[1])


def cell_constants(mesh, formula):
    return posing.interpolated(fem.functionspace(mesh, ("DG", 0)), formula, "k")


@parallel
def test_a_coarse_mesh_keeps_all_data_exactly():
    coarse = meshes.build(*meshes.simplices(2, 2), idle=1)
    tags = posing.wall_tags(coarse)
    fine, fine_tags, _ = refine(coarse, np.arange(entities.owned(coarse)), tags=tags)
    equation, uh, bcs = posing.wall(fine, *fine_tags)
    options = {"geometry": coarse, "tags": tags, "relative_tolerance": 0.01}
    result = solve_to_tolerance(equation, uh, bcs, **options)
    posing.assert_alike(result, posing.by_hand(posing.wall, fine, **options))
    assert result.converged
    assert result.estimate.guaranteed
    assert entities.measures(result.mesh, result.tags[0]) == pytest.approx({1: 0.5, 2: 0.5})


@parallel
def test_conditions_and_materials_follow_the_entities_of_a_cad_model():
    """The potential is ln(r) / k plus a constant in each ring. One Function holds both rims."""
    mesh = shapes.first_mesh(shapes.coated_ring, 0.7)[0]
    k = cell_constants(mesh, lambda x: 1 + 3 * (radius(x) > 1.5))
    equation, uh = posing.torsion(mesh, 1, k)
    drop = np.log(1.5) + np.log(2 / 1.5) / 4
    bcs = [held(uh.function_space, lambda x: drop * (radius(x) > 1.9) + np.sin(np.pi * radius(x)))]
    middle = entities.tag(
        mesh, 1, lambda x: 5 * np.isclose(radius(entities.corners(mesh, 1).T), 1.5).all(0)
    )
    result = solve_to_tolerance(
        equation.lhs == 0, uh, bcs, tolerance=0.05, geometry=shapes.coated_ring, tags=[middle]
    )
    assert result.converged
    assert result.estimate.guaranteed
    r = radius(result.solution.function_space.tabulate_dof_coordinates().T)
    exact = np.log(np.minimum(r, 1.5)) + np.log(np.maximum(r / 1.5, 1)) / 4
    np.testing.assert_allclose(result.solution.x.array, exact, atol=2e-3)
    assert entities.measures(result.mesh, result.tags[0]) == pytest.approx({5: 3 * np.pi}, rel=1e-3)


def test_a_coefficient_that_interpolation_changes_loses_the_guarantee():
    mesh = shapes.first_mesh(shapes.l_shape, 0.5)[0]
    for power in (1, 2):
        k = posing.interpolated(fem.functionspace(mesh, ("P", 1)), lambda x, n=power: 2 + x[0] ** n)
        equation, uh = posing.torsion(mesh, 1, k)
        bcs = [held(uh.function_space, 0)]
        result = solve_to_tolerance(equation, uh, bcs, max_steps=2, geometry=shapes.l_shape)
        assert result.estimate.guaranteed == (power == 1)
    assert "changes when it is interpolated" in result.estimate.reasons[0]


@parallel
def test_what_covers_only_part_of_an_entity_is_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(solving, "_solve", pytest.fail)
    mesh, _, facets = shapes.first_mesh(shapes.coated_ring, 0.7)
    equation, uh = posing.torsion(mesh, 2)
    V, x = uh.function_space, entities.corners(mesh, 1).mean(axis=1)
    arc = facets.find(12)[x[facets.find(12), 1] < 1.3]
    halved = posing.torsion(mesh, 2, cell_constants(mesh, lambda x: 1 + (x[0] > 0)))
    cases = [
        (
            r"bcs\[1\]",
            equation,
            uh,
            [held(V, 0, lambda x: radius(x) < 1.1), held(V, 1, lambda x: x[0] > 1.2)],
        ),
        (r"bcs\[0\]", equation, uh, [fem.dirichletbc(uh, fem.locate_dofs_topological(V, 1, arc))]),
        ("the coefficient 'k'", *halved, []),
    ]
    for name, *problem in cases:
        with pytest.raises(NotImplementedError, match=f"{name} cannot follow the geometry"):
            solve_to_tolerance(*problem, tolerance=1, geometry=shapes.coated_ring)
