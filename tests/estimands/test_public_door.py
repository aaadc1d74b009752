"""The built-in estimands use only what a user can, so a user's own can be their equal."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxplat as jp
from tests.designs_for_tests import small
from tests.table.estimands import own_relative_risk
from tests.trials_for_tests import binary, quietly

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("path", sorted((ROOT / "jaxplat" / "estimands").glob("*.py")), ids=lambda path: path.name)
def test_every_attribute_that_they_read_is_in_the_reference(path):
    """The layer check sees to their imports. By custom, these are their names for jaxplat and its objects."""
    reference = (ROOT / "docs" / "api.md").read_text()
    read = {
        node.attr
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and isinstance(node.value, ast.Name)
        and node.value.id in ("jp", "trial", "arm", "P", "Q")
    }
    assert [name for name in read if not re.search(rf"[`.]{name}\b", reference)] == []


def everything_from(estimate):
    return [
        estimate.to_frame(),
        estimate.to_frame(interval="mover"),
        estimate.efficacy().to_frame(),
        estimate.pairwise("ratio").to_frame(),
        jp.superiority(estimate, multiplicity="holm").to_frame(),
        jp.noninferiority(estimate, "A", margin=1.3, threshold=0.9, contrast="ratio").to_frame(),
        jp.ranks(estimate).to_frame(),
        jp.winner(estimate).to_frame(),
    ]


@pytest.mark.parametrize(
    ("trial", "times"), [(small().sample(1), [3, 6]), (binary({"control": 30, "A": 0, "B": 9}, 500), None)]
)
def test_a_users_relative_risk_has_the_built_ins_intervals_and_tests(trial, times):
    with quietly():
        own, built_in = own_relative_risk(trial, times), jp.relative_risk(trial, times)
        for ours, theirs in zip(everything_from(own), everything_from(built_in), strict=True):
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-10)
    assert own.notes == built_in.notes


def test_a_users_relative_risk_has_the_built_ins_looks_plots_and_report(tmp_path):
    trial, found = small().sample(1), []
    for function in (own_relative_risk, jp.relative_risk):
        with quietly():
            result = function(trial, [3, 6])
            looks = jp.monitor(trial, jp.Monitoring(lambda trial, f=function: f(trial, 3), events=[150, 220]))
        jp.write_report(tmp_path / "report.html", {"Risks": result, "Looks": looks}, trial=trial)
        canvas = result.plot().figure.canvas
        canvas.draw()
        words = re.sub(
            r"<svg.*?</svg>|<[^>]*>|[0-9-]{10}[ T][0-9:]+", " ", (tmp_path / "report.html").read_text(), flags=re.S
        )
        found.append((looks.to_frame(), np.array(canvas.buffer_rgba()), words))
    pyplot.close("all")
    pd.testing.assert_frame_equal(found[0][0], found[1][0], rtol=1e-9)
    np.testing.assert_array_equal(found[0][1], found[1][1])
    assert found[0][2] == found[1][2]
    assert "relative risk" in found[0][2]
