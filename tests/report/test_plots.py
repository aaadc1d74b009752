import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import jaxplat as jp
from tests.trials_for_tests import as_trial, binary, platform, quietly

HOSTILE = {"A": r"$5 or \bad{ $6", "B": "_<b>x</b>", "C": "=A1"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def texts(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(Text)]


def test_every_plot_keeps_labels_as_text(frame):
    trial = as_trial(frame.replace(HOSTILE))
    with quietly():
        rr = jp.relative_risk(trial, [5, 10])
        test = jp.noninferiority(rr, "=A1", [0.2, 0.4], 0.9)
    drawn = [
        trial.plot(),
        rr.plot(),
        test.plot(),
        jp.plots.risk_curves(trial, 10),
        jp.plots.efficacy_curves(rr),
        jp.plots.contrast_matrix(rr.sel(time=5)),
    ]
    for axes in drawn:
        assert all(label in " ".join(texts(axes)) for label in HOSTILE.values())


def test_a_forest_plot_draws_the_intervals_and_marks_a_limit_of_zero():
    with quietly():
        rr = jp.relative_risk(binary({"control": 30, "A": 0, "B": 15}, 1000))
    ax, table = rr.plot(level=0.9), rr.to_frame(0.9)
    first, second = ax.collections[0].get_segments()
    np.testing.assert_allclose([first[1, 0], *second[:, 0]], [table.upper[0], table.lower[1], table.upper[1]])
    assert [len(line.get_xdata()) for line in ax.lines if line.get_marker() == "<"] == [1]


def test_risk_curves_and_their_table(frame):
    trial = as_trial(frame)
    ax = jp.plots.risk_curves(trial, 10, arms="A")[0]
    np.testing.assert_allclose(
        [line.get_ydata()[-1] for line in ax.lines], jp.adjusted_risk(trial, 10).sel(arm="A").value
    )
    at_risk = frame[(frame.window < 3) & (frame.time >= 10)].arm.value_counts()
    assert [text.get_text() for text in ax.texts if text.xy[0] == 10] == [str(at_risk["A"]), str(at_risk["control"])]


def test_the_efficacy_band_is_simultaneous(frame):
    rr = jp.relative_risk(as_trial(frame), [5, 10]).sel(arm="C")
    band = jp.plots.efficacy_curves(rr)[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(rr.efficacy().to_frame(simultaneous=True).upper.max())


def test_twenty_long_labels_do_not_collide():
    names = [f"Recombinant protein with adjuvant, two doses, lot {i}" for i in range(20)]
    rr = jp.Estimate.from_moments(np.linspace(0.2, 1, 20), np.eye(20) / 400, arms=names, scale="log")
    for ax in (rr.plot(), jp.plots.contrast_matrix(rr), as_trial(platform(schedule=dict.fromkeys(names, (1,)))).plot()):
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
        assert min(box.x0 for box in boxes) >= 0
