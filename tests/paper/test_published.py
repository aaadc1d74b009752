"""The studies themselves run, at small sizes, in the notebook of the paper's results."""

import numpy as np
import pandas as pd
import pytest

from jaxplat import paper
from jaxplat.paper import published
from tests.trials_for_tests import quietly


def test_the_published_figures_were_carried_over_exactly(reference):
    power, ratios = (
        pd.read_csv(reference / "expected" / f"published-{name}.csv") for name in ("power", "width-ratios")
    )
    assert (
        published.power().to_numpy().tolist()
        == power.assign(candidate=power.candidate.map("V{}".format)).to_numpy().tolist()
    )
    ratios = ratios.drop(columns="arm").assign(versus=ratios.versus.map("V{}".format))
    assert published.width_ratios().to_numpy().tolist() == ratios.to_numpy().tolist()


@pytest.mark.slow
def test_table_3_as_corrected():
    with quietly():
        table = paper.binary(3000).tables["power"]
    corrected = [0.971, 0.815, 0.349, 0.972, 0.814, 0.253, 0.991, 0.892, 0.452]
    assert (np.abs(table.power - corrected) < 3.5 * table.power_mcse).all()
