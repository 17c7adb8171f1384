"""What a random problem says of a guarantee, for the property tests and for the soak."""

from typing import NamedTuple

# The exact values are themselves integrated in floating point.
SLACK = 1e-7


class Trial(NamedTuple):
    """One claim: `smaller <= larger`, if it is `guaranteed`."""

    claim: str
    guaranteed: bool
    smaller: float
    larger: float

    @property
    def is_false(self):
        return self.guaranteed and not self.smaller <= self.larger * (1 + SLACK)


def of_bound(estimate, error):
    """The claims of an Estimate, given the true error."""
    trials = [Trial("error <= bound", estimate.guaranteed, error, estimate.total)]
    if estimate.lower is not None:
        trials.append(Trial("lower <= error", estimate.guaranteed, estimate.lower, error))
    return trials


def of_goal(estimate, exact):
    """The claim of a GoalEstimate, given the goal's exact value."""
    miss = abs(exact - estimate.value)
    return [Trial("goal in interval", estimate.guaranteed, miss, estimate.total)]


def assert_all_hold(trials, label):
    for trial in trials:
        assert trial.guaranteed and not trial.is_false, (label, trial)
