import os

import pytest

from support import launch

RANKS = [2, 3, 4]


@pytest.mark.parametrize("ranks", RANKS)
def test_parallel_tests_pass_under_mpiexec(ranks):
    """Each of them runs on one number of ranks, or with ALL_RANKS on all."""
    arguments = ["-m", "pytest", "-q", "-m", "parallel", "-p", "no:cacheprovider"]
    arguments += ["-o", "tmp_path_retention_count=1000"]  # the ranks would race to remove old ones
    if not os.environ.get("ALL_RANKS"):
        arguments += ["--share", RANKS.index(ranks), len(RANKS)]
    assert launch.python(*arguments, ranks=ranks, timeout=1800).count(" passed") == ranks
