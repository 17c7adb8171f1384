from support import launch


def test_a_thousand_calls_leave_nothing_behind(tmp_path):
    printed = launch.python("-m", "support.repeated", ranks=2, cwd=tmp_path)
    kilobytes, petsc_objects, communicators = map(int, printed.split())
    assert kilobytes < 2000
    assert petsc_objects == 0
    assert communicators < 20  # a call that kept one would have kept 100
