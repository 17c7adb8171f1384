"""The public surface, and the direction of imports."""

import ast
import inspect
from pathlib import Path

import pytest

import dolfinx_recovery
from support import launch

PACKAGE = Path(dolfinx_recovery.__file__).parent
# What each part may import. A sub-package that is not listed has the rights of its package.
BELOW = {
    "_base": "",
    "estimate": "",
    "problems": "_base",
    "equilibration": "_base",
    "dual_weighted": "_base estimate",
    "bounds": "_base dual_weighted equilibration estimate",
    "recovery": "_base estimate",
    "adaptivity": "_base bounds estimate recovery",
    "implicit": "_base estimate recovery",
    "plates": "_base estimate problems recovery",
    "plot": "_base adaptivity",
    "output": "_base adaptivity estimate",
}
BOUND = "equation, uh, bcs=(), *, space='RT', iterations=None"
SIGNATURES = {
    "guaranteed_estimate": f"{BOUND}, dirichlet_data=None, dirichlet_facets=None, lower=False",
    "GuaranteedEstimator": f"{BOUND}, dirichlet_data=None, dirichlet_facets=None, lower=False",
    "equilibrate": f"{BOUND}, dirichlet_facets=None",
    "goal_estimate": "equation, uh, bcs=(), *, goal, petsc_options=None",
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
RESULTS = {"Estimate", "GoalEstimate", "Refinement", "Adaptation"}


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


def test_imports_point_down():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGE.name):
                assert node.module.split(".")[1] in {layer, *BELOW[layer]}, path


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
