from tests.fuzz import fuzz


def test_a_short_run_of_the_fuzzer():
    assert 4 < sum(map(fuzz, range(80))) < 72  # some folders are read and some refused, or it tries too little
