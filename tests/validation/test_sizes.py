import pytest

from jaxplat.studies.validation import sizes


def test_the_intersection_test_reaches_its_level_only_when_one_comparison_binds():
    size = sizes.gaussian_size(100_000, seed=1)["size"]
    assert size[:2].tolist() == pytest.approx([0.025, 0.025], abs=0.002)
    assert (size[2:] < 0.01).all()


@pytest.mark.slow
def test_the_default_tests_keep_their_size_on_binomial_counts():
    table = sizes.binomial_size(20_000, seed=1)
    assert table[["threshold", "ratio"]].stack().between(0.015, 0.03).all()
    assert table.linear_threshold.tolist() == pytest.approx([0.056, 0.037], abs=0.005)
