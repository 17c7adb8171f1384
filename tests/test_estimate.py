import dataclasses

import pytest

from dolfinx_recovery import Estimate, GoalEstimate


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
