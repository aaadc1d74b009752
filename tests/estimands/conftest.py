import pandas as pd
import pytest


@pytest.fixture(scope="module")
def from_r(reference):
    table = pd.read_csv(reference / "expected" / "r-analyses.csv")
    table = table[table.contrast.str.contains(" vs ")]
    return lambda data, method, quantity: table[
        (table.data == data) & (table.method == method) & (table.quantity == quantity)
    ].value.to_numpy()


@pytest.fixture(scope="module")
def actg(reference):
    return pd.read_csv(reference / "data" / "actg175.csv")
