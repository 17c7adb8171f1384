"""Which terms on facets are proven to be consistent, and which values they impose."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from ufl import avg, dot, dS, ds, dx, grad, jump

from dolfinx_recovery import GuaranteedEstimator, guaranteed_estimate
from dolfinx_recovery._base.schemes.readers import read_form
from support.meshes import integrate, real
from support.problems import interpolate, tag_boundary
from support.schemes import constant, jittered, solved


def setting(element=("DG", 1)):
    mesh = jittered("triangle", 4)
    space, x = fem.functionspace(mesh, element), ufl.SpatialCoordinate(mesh)
    s = SimpleNamespace(
        mesh=mesh, space=space, x=x, n=ufl.FacetNormal(mesh), h=ufl.CellDiameter(mesh)
    )
    s.u, s.v, s.uh = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        fem.Function(space, dtype=float),
    )
    s.k = real(interpolate(1 + x[0], fem.functionspace(mesh, ("DG", 0))))
    s.cells, s.g = s.k * dot(grad(s.u), grad(s.v)) * dx, ufl.sin(x[0]) * x[1]
    s.flux = -dot(avg(s.k * grad(s.u)), jump(s.v, s.n))
    s.penalty = 20 / avg(s.h) * jump(s.u) * jump(s.v)
    s.symmetry = -dot(avg(s.k * grad(s.v)), jump(s.u, s.n))
    s.sipg = s.flux + s.symmetry + s.penalty
    some = locate_entities(mesh, 1, lambda x: x[0] < 0.5)
    s.dS = dS(subdomain_data=meshtags(mesh, 1, some, 1))
    return s


def nitsche(s, g, theta=1, penalty=20):
    slope = s.k * dot(grad(s.v), s.n)
    return (s.u - g) * (penalty / s.h * s.v - theta * slope) - s.k * dot(grad(s.u), s.n) * s.v


def harmonic(s):
    k = 2 * s.k("+") * s.k("-") / (s.k("+") + s.k("-"))
    return -k * dot(avg(grad(s.u)), jump(s.v, s.n)) + k * s.penalty


def upwind(s, spelling):
    b = ufl.as_vector([1 + s.x[1], s.x[0]])
    across = dot(b, s.n)
    flows = {
        "conditional": across("+") * ufl.conditional(across("+") > 0, s.u("+"), s.u("-")),
        "abs": jump((across + abs(across)) / 2 * s.u),
        "max": jump(ufl.max_value(across, 0) * s.u),
    }
    return (s.sipg + flows[spelling] * jump(s.v)) * dS - s.u * dot(b, grad(s.v)) * dx


CONSISTENT = {
    "symmetric": lambda s: s.sipg * dS,
    "nonsymmetric": lambda s: (s.flux - s.symmetry) * dS,
    "incomplete": lambda s: s.flux * dS + s.penalty * dS(degree=5),
    "harmonic": lambda s: harmonic(s) * dS,
    "one side": lambda s: (s.penalty - dot(s.k * grad(s.u), s.n)("-") * -jump(s.v)) * dS,
    "more penalty": lambda s: s.sipg * dS + s.penalty * s.dS(1),
    "flux jumps": lambda s: (s.sipg + jump(s.k * grad(s.u), s.n) * jump(grad(s.v), s.n)) * dS,
    "load": lambda s: s.sipg * dS - s.g * avg(s.v) * s.dS(1),
    **{name: lambda s, name=name: upwind(s, name) for name in ("conditional", "abs", "max")},
}


@pytest.mark.parametrize("name", CONSISTENT)
def test_consistent_schemes_are_read(name):
    s = setting()
    form = read_form(s.cells + CONSISTENT[name](s) == s.v * dx, s.uh, [])
    assert form.reasons == () and not form.conforming


def on_a_line(s):
    return ufl.conditional(abs(s.x[0] - 0.5) < 1e-9, 0, 1)


INCONSISTENT = [
    ("contact resistance does", lambda s: s.penalty * dS),
    ("no dS term couples", lambda s: s.sipg * s.dS(1)),
    ("contact resistance", lambda s: s.sipg * dS - s.flux * s.dS(1)),
    ("contact resistance", lambda s: (on_a_line(s) * s.flux + s.penalty) * dS),
    ("contact resistance", lambda s: (s.flux / (1 + 1e-6 / avg(s.h)) + s.penalty) * dS),
    ("not that of the dx", lambda s: -avg(s.k) * dot(avg(grad(s.u)), jump(s.v, s.n)) * dS),
    ("fracture", lambda s: (s.sipg + dot(avg(grad(s.u)), avg(grad(s.v)))) * dS),
    ("reaction", lambda s: (s.sipg + 1e-6 * avg(s.u) * avg(s.v)) * dS),
    ("velocity", lambda s: s.sipg * dS - s.u * s.v.dx(0) * dx),
    ("jump of u", lambda s: s.sipg * dS - 20 / avg(s.h) * jump(s.v) * s.dS(1)),
    ("jump of u", lambda s: s.sipg * dS + (avg(s.v) - 20 / avg(s.h) * jump(s.v)) * s.dS(1)),
    ("jump of u", lambda s: s.sipg * dS + dot(avg(grad(s.v)), s.n("+")) * s.dS(1)),
    ("two sides", lambda s: s.sipg * dS + s.k("+") * s.k("-") * avg(s.v) * dS),
    ("Nitsche", lambda s: s.sipg * dS + (nitsche(s, 1) + s.v) * ds),
    ("Nitsche", lambda s: s.sipg * dS + (nitsche(s, 0) + dot(grad(s.u), s.n) * s.v / 9) * ds),
    ("Nitsche", lambda s: s.sipg * dS + nitsche(s, s.g, theta=0, penalty=0) * ds),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("words", "terms"), INCONSISTENT, ids=[case[0] for case in INCONSISTENT])
def test_inconsistent_terms_are_refused_by_name(words, terms):
    s = setting()
    with pytest.raises(NotImplementedError, match=words):
        guaranteed_estimate(s.cells + terms(s) == s.v * dx, s.uh)


def test_continuous_elements_may_penalise_the_flux_jump_but_no_other():
    s = setting(("Lagrange", 1))
    kink, slopes = jump(s.k * grad(s.u), s.n), jump(grad(s.v), s.n)
    assert read_form(s.cells + (kink * slopes + s.penalty) * dS == 0, s.uh, []).standard
    for terms in (jump(grad(s.u), s.n) * slopes, avg(s.u) * avg(s.v)):
        with pytest.raises(NotImplementedError, match="consistent"):
            read_form(s.cells + terms * dS == 0, s.uh, [])


def test_constants_are_checked_again_when_they_change():
    s = setting()
    share = constant(s.mesh, 1)
    form = read_form(s.cells + (share * s.flux + s.penalty) * dS == 0, s.uh, [])
    share.value = 0.5
    with pytest.raises(NotImplementedError, match="consistent"):
        form.update()


def test_what_has_no_proof_for_a_scheme_refuses_it():
    s = setting()
    equation = s.cells + s.sipg * dS == s.v * dx
    with pytest.raises(NotImplementedError, match="nonlinear"):
        residual = ufl.action(s.cells + s.sipg * dS, s.uh) + s.uh * dot(grad(s.uh), grad(s.v)) * dx
        guaranteed_estimate(residual == 0, s.uh)
    with pytest.raises(NotImplementedError, match="Nitsche"):
        guaranteed_estimate(equation, s.uh, [fem.dirichletbc(0.0, np.zeros(1, "i4"), s.space)])


@pytest.mark.parametrize("options", [{}, {"theta": 0}, {"theta": -1, "penalty": 0}])
def test_values_are_read_as_the_user_wrote_them(options):
    s = setting(("Lagrange", 1))
    for g in (s.g, constant(s.mesh, 0), s.g + 1e-9 * ufl.exp(-1e6 * s.x[0] ** 2)):
        [found] = read_form(s.cells + nitsche(s, g, **options) * ds == 0, s.uh, []).formulas
        assert found in (g, -1 * (-1 * g))


@pytest.mark.parallel
def test_each_part_of_the_boundary_has_its_own_values():
    """The solution is x y, which is 0 on two sides, x on the top and y on the right."""
    s = setting(("Lagrange", 1))
    s.k, top = constant(s.mesh, 1), constant(s.mesh, 1)
    tags = tag_boundary(s.mesh, lambda x: 1 * (x[1] > 0.999) + 2 * (x[0] > 0.999))
    parts = ds(subdomain_data=tags)
    form = dot(grad(s.u), grad(s.v)) * dx + nitsche(s, 0) * parts(0)
    form += nitsche(s, top * s.x[0]) * parts(1) + nitsche(s, s.x[1]) * parts(2)
    a, L = ufl.system(form)
    uh = solved(a, L)
    estimator, error = GuaranteedEstimator(a == L, uh), grad(s.x[0] * s.x[1] - uh) ** 2
    estimate, error = estimator.estimate(), np.sqrt(integrate(error))
    assert estimate.guaranteed and error <= estimate.total <= 1.3 * error
    top.value = 1.001
    uh.x.array[:] = solved(a, L).x.array
    [reason] = estimator.estimate().reasons
    assert "boundary data jumps near (0.9" in reason
