import ctypes

import pytest

from support import launch


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
def test_a_thousand_calls_leave_nothing_behind(tmp_path):
    printed = launch.python("-m", "support.repeated", ranks=2, cwd=tmp_path)
    memory, petsc_objects, communicators = map(int, printed.split())
    assert memory < 300_000  # caches that are still filling; one array a call would be more
    assert petsc_objects == 0
    assert communicators < 20  # a call that kept one would have kept 100
