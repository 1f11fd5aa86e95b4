from tests.fuzz import fuzz


def test_a_short_run_of_the_fuzzer():
    assert 15 < sum(map(fuzz, range(150))) < 135  # some folders are read and some refused, or it tries too little
