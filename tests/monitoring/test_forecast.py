import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxplat as jp
from tests.monitoring.test_one_rule import MEANS, two_arms

ROLES = {"arm": "arm", "control": "control", "time": "time", "event": "event", "entry": "entry"}
RUNNING = two_arms(cut=8).sample(1)


def test_against_the_exact_posterior_predictive():
    """With 1,000 at risk and no dropout yet, the events to come are a mixture of binomials."""
    frame = pd.DataFrame({"arm": ["A", "control"] * 550, "entry": 0.0, "time": [1.0] * 100 + [2.0] * 1000})
    found = jp.forecast(jp.Trial.from_frame(frame.assign(event=frame.time < 2), **ROLES), [50, 300]).to_frame()
    assert found.iloc[0].tolist() == [50, 1, 1, 1, 1]
    rate, dropout = stats.gamma(100.5, scale=1 / 2100), 0.5 / 2100

    def reached_by(date):
        def given(x):
            return stats.binom.sf(199, 1000, x / (x + dropout) * -np.expm1(-(x + dropout) * (date - 2))) * rate.pdf(x)

        return integrate.quad(given, 0.02, 0.09)[0]

    np.testing.assert_allclose(
        [reached_by(found[x][1]) for x in ("lower", "date", "upper")], [0.05, 0.5, 0.95], atol=0.012
    )


def test_it_sees_neither_the_arms_nor_the_order_of_the_rows():
    frame = RUNNING.to_frame()
    other = frame.assign(arm=frame.arm.sample(frac=1, random_state=1).to_numpy()).sample(frac=1, random_state=2)
    one, two = (jp.forecast(jp.Trial.from_frame(x, **ROLES), [200], 600, [2]).to_frame() for x in (frame, other))
    pd.testing.assert_frame_equal(one, two)


def test_equal_hazards_in_every_piece_give_the_same_median():
    plain, pieces = (jp.forecast(RUNNING, [150], breaks=breaks).to_frame() for breaks in (None, [1, 2]))
    assert pieces.date[0] == pytest.approx(plain.date[0], rel=0.06)
    assert pieces.upper[0] - pieces.lower[0] > plain.upper[0] - plain.lower[0]


def test_those_last_seen_a_while_ago_are_dropouts_unless_within_the_lag():
    frame = RUNNING.to_frame()
    visits = frame.assign(time=np.where(frame.event == 1, frame.time, frame.time // 1))
    trial = jp.Trial.from_frame(visits, **ROLES)
    with pytest.warns(jp.AnalysisWarning, match="count as dropouts"):
        assert jp.forecast(trial, [200]).to_frame().iloc[0].tolist() == [200, np.inf, np.inf, np.inf, 0]
    complete = jp.forecast(RUNNING, [200]).to_frame().date[0]
    assert jp.forecast(trial, [200], lag=1).to_frame().date[0] == pytest.approx(complete, rel=0.1)


def test_calendar_dates_the_plot_and_the_report(tmp_path):
    frame = RUNNING.to_frame()
    first, last = np.floor(frame.entry * 30), np.floor((frame.entry + frame.time) * 30 + 1e-6)
    frame = frame.assign(entry=pd.Timestamp("2020-01-01") + pd.to_timedelta(first, unit="D"), time=last - first)
    found = jp.forecast(jp.Trial.from_frame(frame, **ROLES), [200, 401])
    days = (pd.Timestamp(found.to_frame().date[0]) - pd.Timestamp("2020-01-01")).days
    assert days == pytest.approx(30 * jp.forecast(RUNNING, [200]).to_frame().date[0], abs=5)
    assert found.to_frame().upper[1] == np.inf
    assert found.plot().lines[0].get_ydata()[-1] == frame.event.sum()
    jp.write_report(tmp_path / "forecast.html", found)
    assert found.to_frame().date[0] in (tmp_path / "forecast.html").read_text()


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (RUNNING, {"participants": 399}, "from 400"),
        (RUNNING, {"breaks": [9]}, "longest follow-up"),
        (RUNNING, {"lag": -1}, "lag must be"),
        (RUNNING, {"participants": 10**9}, "to 1,000,000,"),
        (MEANS.sample(1), {}, "times of events"),
    ],
)
def test_refusals(trial, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.forecast(trial, [200], **options)
