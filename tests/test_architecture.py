"""The public surface, and the direction of imports."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import dolfinx_recovery
from support import launch

PACKAGE = Path(dolfinx_recovery.__file__).parent
# The other parts of the package that each may import.
BELOW = {
    "_base": "",
    "estimate": "",
    "problems": "_base",
    "equilibration": "_base",
    "dual_weighted": "_base estimate recovery",
    "bounds": "_base dual_weighted equilibration estimate",
    "recovery": "_base estimate",
    "adaptivity": "_base bounds estimate recovery",
    "implicit": "_base estimate recovery",
    "plates": "_base estimate problems recovery",
    "plot": "_base adaptivity",
    "output": "_base adaptivity estimate",
}
# Within a part, from the bottom up. "*" stands for the modules that are not named.
LAYERS = {
    "_base": "requirements collective compat checks native mesh * expressions enclosure conditions "
    "forms schemes systems solvers",
    "equilibration": "* stress",
    "bounds": "* diffusion elasticity nonconforming families upper_bound estimator goals transient",
    "recovery": "arguments patches raw fit *",
    "adaptivity": "marking refining remeshing * posing",
}
FAMILIES = {"diffusion", "elasticity", "nonconforming"}
EXPORTS = {
    "adaptivity": "Adaptation Refinement adapt mark refine",
    "equilibration": "GuaranteedEstimator equilibrate goal_estimate guaranteed_estimate",
    "implicit": "implicit_estimate",
    "plates": "plate_estimate recover_deflection",
    "problems": "Diffusion MixedDiffusion Plate",
    "recovery": "GradientRecovery recover_field recover_flux recover_gradient recover_hessian "
    "recover_moment recovery_estimate",
}
BOUND = "equation, uh, bcs=(), *, space='RT', iterations=None"
EXACT = "dirichlet_data=None, dirichlet_facets=None"
SIGNATURES = {
    "guaranteed_estimate": f"{BOUND}, {EXACT}, lower=False, entity_maps=None",
    "GuaranteedEstimator": f"{BOUND}, {EXACT}, lower=False, entity_maps=None",
    "equilibrate": f"{BOUND}, dirichlet_facets=None, entity_maps=None",
    "goal_estimate": f"equation, uh, bcs=(), *, goal, petsc_options=None, {EXACT}, "
    "entity_maps=None",
    "TransientEstimator": "equation, uh, bcs=(), *, time, capacity=1, initial_data=None, "
    "initial_error=0.0, dirichlet_facets=None",
    "solve_to_tolerance": "equation, uh, bcs=(), *, tolerance=0.0, relative_tolerance=0.0, "
    "goal=None, dirichlet_data=None, tags=(), snap=None, geometry=None, petsc_options=None, "
    "max_steps=50, max_cells=None, progress=None",
    "remesh": "estimate, geometry, *, tolerance, tags=(), functions=()",
    "write": "path, *results",
    "recover_gradient": "uh, *, method='ppr', regions=None",
    "recover_hessian": "uh, *, regions=None",
    "recover_field": "expression, *, degree=None, regions=None",
    "recover_flux": "flux, *, regions=None",
    "recover_moment": "moment, *, method='fit'",
    "GradientRecovery": "V, *, method='ppr', regions=None",
    "recovery_estimate": "raw, recovered, *, weight=None",
    "implicit_estimate": "equation, uh, bcs=(), *, boundary_data='fit'",
    "recover_deflection": "plate, moment, deflection",
    "plate_estimate": "plate, moment, deflection, *, method='residual'",
    "Diffusion": "mesh, *, degree=1, a=1, c=0, f=0, dirichlet=0, neumann=None, facet_tags=None",
    "MixedDiffusion": "mesh, *, degree=1, family='RT', a=1, b=None, c=0, f=0, dirichlet=0, "
    "neumann=None, facet_tags=None",
    "Plate": "mesh, load, *, degree=1, rigidity=1, poisson_ratio=0.3, supports='clamped', "
    "facet_tags=None, method='hhj'",
    "mark": "estimate, fraction=0.5, *, strategy='doerfler'",
    "refine": "mesh, cells, *, tags=(), functions=(), rebalance=True",
    "adapt": "solve, mesh, *, tags=(), tolerance=0.0, fraction=0.5, strategy='doerfler', "
    "max_steps=50, max_cells=None, progress=None",
}
PLOTS = {
    "field": "function, ax=None",
    "mesh": "mesh, ax=None",
    "convergence": "adaptation, ax=None",
}
RESULTS = {"Estimate", "GoalEstimate", "TransientEstimate", "Refinement", "Adaptation"}


def keeps(function, released):
    """Whether `function` has the `released` parameters, and beyond them only optional keywords."""
    old = inspect.signature(eval(f"lambda {released}: None")).parameters
    new = inspect.signature(function).parameters.values()
    rest = [p for p in new if p.name in old or p.kind != p.KEYWORD_ONLY or p.default is p.empty]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in rest])
    return str(bare) == f"({released})"


def test_released_names_stay():
    assert set(dolfinx_recovery.__all__) >= {*SIGNATURES, *RESULTS}
    assert set(dolfinx_recovery.plot.__all__) >= set(PLOTS)


@pytest.mark.parametrize("name", [*SIGNATURES, *PLOTS])
def test_released_signatures_stay(name):
    module = dolfinx_recovery.plot if name in PLOTS else dolfinx_recovery
    assert keeps(getattr(module, name), (SIGNATURES | PLOTS)[name])


def test_only_optional_keywords_may_join_a_signature():
    released = "a, b=1, *, c=2"
    assert keeps(lambda a, b=1, *, new=None, c=2: None, released)
    assert not keeps(lambda a, b=1, *, c=2, new: None, released)
    assert not keeps(lambda a, new=None, b=1, *, c=2: None, released)
    assert not keeps(lambda a, b=1, *, c=3: None, released)
    assert not keeps(lambda a, *, b=1, c=2: None, released)
    assert not keeps(lambda a, b=1: None, released)


@pytest.mark.parametrize("name", EXPORTS)
def test_sub_packages_export_what_they_did(name):
    module = importlib.import_module(f"dolfinx_recovery.{name}")
    for each in EXPORTS[name].split():
        assert each in module.__all__
        assert getattr(module, each) is getattr(dolfinx_recovery, each)


def imports():
    """Each module's dotted path within the package, with that of each name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                if node.module.startswith(PACKAGE.name) and own != ("__init__",):
                    yield from ((own, (*node.module.split(".")[1:], x.name)) for x in node.names)


def height(path):
    layers = LAYERS.get(path[0], "*").split()
    assert path[1] in layers or not PACKAGE.joinpath(*path[:2]).is_dir(), path
    return layers.index(path[1] if path[1] in layers else "*")


def test_imports_point_down():
    for own, other in imports():
        if own[0] != other[0]:
            assert other[0] in BELOW[own[0]].split(), (own, other)
        elif own[1] != "__init__":
            assert height(other) <= height(own), (own, other)


def test_one_module_picks_the_family():
    users = {own[1] for own, other in imports() if other[0] == "bounds" and other[1] in FAMILIES}
    assert users - FAMILIES == {"families", "transient"}


@pytest.mark.parametrize(
    ("dolfinx", "words"),
    [("None", "needs DOLFINx with PETSc"), ("SimpleNamespace(__version__='0.8.0')", "found 0.8.0")],
)
def test_missing_or_old_dolfinx_is_explained(dolfinx, words):
    program = f"""
import sys
from types import SimpleNamespace
sys.modules["dolfinx"] = {dolfinx}
try:
    import dolfinx_recovery
except ImportError as error:
    print(error)
"""
    printed = launch.python("-c", program)
    assert words in printed
    assert "conda install" in printed
