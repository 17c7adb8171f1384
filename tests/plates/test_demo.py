import re

from support import demos


def test_floor_slab_sags_about_as_much_as_a_strip_of_it(tmp_path):
    """A beam that is cast in at one end and rests on the other sags by q L^4 / (185 D)."""
    sag = float(re.search(r"deflection: (\S+) mm", demos.run("floor_slab", tmp_path))[1])
    strip = 1e3 * 8e3 * 9**4 / (185 * 30e9 * 0.22**3 / (12 * (1 - 0.2**2)))
    assert 0.7 * strip < sag < 1.1 * strip
