from tests.fuzz import fuzz


def test_a_short_run_of_the_fuzzer():
    assert 2 < sum(map(fuzz, range(50))) < 45  # some folders are read and some refused, or it tries too little
