"""The flux's error in mixed methods."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

from dolfinx_recovery import MixedDiffusion, guaranteed_estimate
from support.meshes import integrate, real
from support.problems import NEUMANN, all_three, tag_boundary
from support.schemes import Mixed, constant, jittered, wave


@pytest.mark.parallel
def test_ready_made_problem_is_bounded_with_its_exact_neumann_data(ghost_mode):
    mesh = jittered("triangle", 4, ghost_mode=ghost_mode)
    x, n, tags = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), tag_boundary(mesh, all_three)
    # On the long sides this flux has next to no mean on any facet, so bcs hardly show it.
    exact = ufl.cos(8 * ufl.pi * x[0]) * ufl.exp(-8 * ufl.pi * x[1])
    data = {"neumann": {NEUMANN: dot(grad(exact), n)}, "facet_tags": tags}
    problem = MixedDiffusion(mesh, dirichlet=exact, **data)
    flux, u = problem.solve()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "most of the error is algebraic")
        estimate = guaranteed_estimate(problem.equation, (flux, u), problem.bcs, lower=True)
    error = np.sqrt(integrate((grad(exact) - flux) ** 2, 30))
    assert estimate.guaranteed and estimate.lower is None and error <= estimate.total <= 5 * error
    assert estimate.total / estimate.relative == pytest.approx(np.sqrt(integrate(flux**2)))


def test_spelling_does_not_matter():
    mesh = jittered("triangle", 4)
    problem = Mixed(mesh, "RT", 1, wave(mesh), a=3)
    expected, w = guaranteed_estimate(*problem.arguments), real(problem.uh)
    pair = [part.collapse() for part in w.split()]

    def residual(flux, u, q, v):
        form = (-dot(flux, q) / 3 - u * div(q) + 2 * (div(flux) + problem.f) * v) * dx
        return form + problem.exact * dot(q, problem.n) * ds

    tests = ufl.TestFunctions(problem.space)
    blocks = ufl.MixedFunctionSpace(*(part.function_space for part in pair))
    turned = [pair[0].copy(), pair[1]]
    turned[0].x.array[:] *= -1
    trials = ufl.TrialFunctions(blocks)
    for equation, uh in [
        (problem.arguments[0], w.split()),
        (problem.arguments[0], pair[::-1]),
        (residual(*ufl.split(w), *tests) == 0, w),
        (residual(*pair, *ufl.TestFunctions(blocks)) == 0, pair),
        (residual(-trials[0], trials[1], *ufl.TestFunctions(blocks)) == 0, turned),
    ]:
        estimate = guaranteed_estimate(equation, uh)
        assert estimate.guaranteed and estimate.total == pytest.approx(expected.total, rel=1e-3)


def test_flux_that_bcs_hold_is_the_data_unless_the_form_has_it():
    """This flux is in the space, so the bound vanishes, but for other data."""
    mesh = jittered("triangle", 4)
    x, weights = ufl.SpatialCoordinate(mesh), constant(mesh, [1, 0.5])
    exact = weights[0] * (x[0] ** 2 + x[1] ** 2) + weights[1] * x[0]
    problem = Mixed(mesh, "RT", 1, exact, kinds=lambda x: np.where(x[0] < 1e-9, 1, NEUMANN))
    (flux, u), (q, v) = ufl.TrialFunctions(problem.space), ufl.TestFunctions(problem.space)
    a = (inner(flux, q) + inner(u, div(q)) + inner(div(flux), v)) * dx
    L = -inner(problem.f, v) * dx + inner(exact * problem.n, q) * ds
    assert guaranteed_estimate(a == L, problem.uh, problem.bcs).total < 1e-12
    problem.bcs[0].g.x.array[:] *= 1.01
    with pytest.warns(UserWarning, match="algebraic"):
        assert guaranteed_estimate(a == L, problem.uh, problem.bcs).total > 0.01


def test_what_is_not_a_mixed_diffusion_is_refused():
    mesh = jittered("triangle", 2)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

    def mixed(first):
        second = basix.ufl.element("DG", "triangle", 0)
        w = fem.Function(
            fem.functionspace(mesh, basix.ufl.mixed_element([first, second])), dtype=float
        )
        (flux, u), (q, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
        return w, flux, u, q, v, (dot(flux, q) + u * div(q) + div(flux) * v) * dx

    w, flux, u, q, v, form = mixed(basix.ufl.element("RT", "triangle", 1))
    for words, extra in [
        ("constant factors", x[0] * u * div(q) * dx),
        ("constant factors", div(flux) * div(q) * dx),
        ("nonlinear", u**2 * v * dx),
        ("ds term", u * v * ds),
        ("ds term", q[0] * ds),
        ("ds term", (dot(flux, n) - 1) * v * ds),
        ("dS terms", ufl.jump(u) * ufl.jump(v) * ufl.dS),
    ]:
        with pytest.raises(NotImplementedError, match=words):
            guaranteed_estimate(form + extra == 0, w)
    [reason] = guaranteed_estimate(form + u * q[0] * dx == 0, w).reasons
    assert "convection" in reason
    with pytest.raises(ValueError, match="form's own solution"):
        guaranteed_estimate(form == 0, w.copy())
    w, *_, form = mixed(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    with pytest.raises(NotImplementedError, match="system"):
        guaranteed_estimate(form == 0, w)
