import os

import pytest

from support import launch

# By the number of ranks: which tests run by default. More ranks than cores are slow.
SHARES = {2: (0, 3), 3: (1, 24), 4: (2, 48)}


@pytest.mark.parametrize("ranks", SHARES)
def test_parallel_tests_pass_under_mpiexec(ranks):
    arguments = ["-m", "pytest", "-q", "-m", "parallel", "-p", "no:cacheprovider"]
    arguments += ["-o", "tmp_path_retention_count=1000"]  # the ranks would race to remove old ones
    if not os.environ.get("ALL_TESTS") or ranks > max(os.cpu_count(), 2):
        arguments += ["--share", *SHARES[ranks]]
    assert launch.python(*arguments, ranks=ranks, timeout=1800).count(" passed") == ranks
