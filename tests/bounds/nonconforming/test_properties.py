"""The guarantee on random problems. `./run soak` tries every scheme, and many more seeds."""

import pytest

from support import random_schemes, trials
from support.random_problems import SHAPES


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
@pytest.mark.parametrize("method", random_schemes.METHODS[:3], ids=lambda m: m[1][0])
def test_error_is_never_above_the_bound(method):
    for seed in range(len(SHAPES)):
        trials.assert_all_hold(random_schemes.trial(seed, method), seed)
