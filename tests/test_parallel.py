import pytest

from support import launch


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_parallel_tests_pass_under_mpiexec(ranks):
    arguments = ("-m", "pytest", "-q", "-m", "parallel", "-p", "no:cacheprovider")
    assert launch.python(*arguments, ranks=ranks).count(" passed") == ranks
