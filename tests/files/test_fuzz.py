import pytest

from tests.fuzz import fuzz


@pytest.mark.slow
def test_a_short_run_of_the_fuzzer():
    assert 4 < sum(map(fuzz, range(80))) < 72  # some folders are read and some refused, or it tries too little
