import dataclasses
import warnings

import numpy as np
import pytest
import ufl

from dolfinx_recovery import (
    Estimate,
    GoalEstimate,
    goal_estimate,
    guaranteed_estimate,
    implicit_estimate,
)
from support import meshes
from support.problems import Manufactured, kim


def test_an_estimate_reads_as_what_it_claims():
    bound = Estimate(total=0.25, indicators=None, guaranteed=True, parts={"flux": 0.2}, lower=0.125)
    assert repr(bound).splitlines() == [
        "Estimate: 1.2500e-01 <= error <= 2.5000e-01 (guaranteed)",
        "  flux         2.0000e-01",
    ]
    guess = Estimate(total=0.25, indicators=None, reasons=("It is curved.",))
    assert repr(guess) == "Estimate: error ~ 2.5000e-01 (not guaranteed)\n  - It is curved."
    goal = GoalEstimate(total=0.5, indicators=None, guaranteed=True, value=2.0, interval=(1.5, 2.5))
    assert repr(goal) == "GoalEstimate: 2 +/- 5.00e-01 (guaranteed)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        guess.guaranteed = True


@pytest.mark.parametrize(
    ("relative", "shown"), [(0.01234, "1.23%"), (2e-7, "2e-05%"), (12, "1200%")]
)
def test_the_relative_error_reads_as_a_percentage(relative, shown):
    bound = Estimate(total=0.25, indicators=None, guaranteed=True, relative=relative)
    assert repr(bound) == f"Estimate: error <= 2.5000e-01 or {shown} (guaranteed)"


@pytest.mark.parallel
@pytest.mark.parametrize("estimator", [guaranteed_estimate, implicit_estimate])
def test_the_relative_error_is_measured_against_the_gradient(estimator):
    problem = Manufactured(meshes.build(*meshes.simplices(6, 6)), 2, kim, a=3, c=2)
    uh, estimate = problem.uh, estimator(*problem.arguments)
    size = np.sqrt(3 * meshes.integrate(ufl.inner(ufl.grad(uh), ufl.grad(uh))))
    assert estimate.relative == pytest.approx(estimate.total / size)
    assert estimate.rate == 2

    uh.x.array[:] = problem.bcs[0].g.x.array[:] = 293.15
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert estimator(*problem.arguments).relative is None


def test_a_goal_is_measured_against_its_value():
    problem = Manufactured(meshes.build(*meshes.simplices(6, 6)), 2, kim)
    estimate = goal_estimate(*problem.arguments, goal=-problem.uh * ufl.dx)
    assert estimate.relative == pytest.approx(-estimate.total / estimate.value)
    assert estimate.rate == 4
