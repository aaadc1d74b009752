import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from tests.trials_for_tests import as_trial, assert_same, platform

FRAME = platform(tied=True)
# Each window is a calendar month, and its first and last days are both used.
FIRST = pd.to_datetime(FRAME.window.map("2021-{:02d}-01".format))
ENTERED = FIRST + pd.to_timedelta(FRAME.index % FIRST.dt.days_in_month, "D")
DATED = FRAME.drop(columns=["time", "window"]).assign(entered=ENTERED, left=ENTERED + pd.to_timedelta(FRAME.time, "D"))
OPEN = {"A": ("2021-01-01", "2021-02-28"), "B": ("2021-02-01", None), "C": ("2021-01-01", "2021-03-31")}
ROLES = {"time": None, "window": None, "start": "entered", "end": "left", "entry": "entered", "open": OPEN}


def written(style, frame=DATED):
    return frame.assign(entered=frame.entered.dt.strftime(style), left=frame.left.dt.strftime(style))


@pytest.mark.parametrize(
    "style",
    [
        None,
        "%Y-%m-%d",
        "%Y-%m-%dT00:00:00Z",
        "%d/%m/%Y",
        "%m/%d/%Y 12:00 AM",
        "%d.%m.%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%d-%b-%y",
    ],
)
def test_windows_and_follow_up_from_dates(style):
    trial = as_trial(DATED if style is None else written(style), **ROLES)
    assert trial.windows == ("2021-01-01 to 2021-01-31", "2021-02-01 to 2021-02-28", "2021-03-01 to 2021-03-31")
    np.testing.assert_array_equal(trial.time, FRAME.time)
    assert_same(jp.relative_risk(trial, 10), jp.relative_risk(as_trial(FRAME), 10))


def test_day_and_month_are_never_guessed():
    frame = pd.DataFrame({"arm": ["A", "control"], "event": 1, "a": "01/02/2021", "b": ["03/02/2021", "02/03/2021"]})
    roles = {"time": None, "window": None, "covariates": None, "start": "a", "end": "b"}
    with pytest.raises(jp.InputError, match=r"'01/02/2021' .* is 2021-02-01 or 2021-01-02.*date_order"):
        as_trial(frame, **roles)
    assert as_trial(frame, **roles, date_order="dmy").time.tolist() == [2, 29]
    assert as_trial(frame, **roles, date_order="mdy").time.tolist() == [59, 32]
    with pytest.raises(jp.InputError, match="not a date like the others in row 1"):
        as_trial(frame.assign(a=["13/01/2021", "01/13/2021"]), **roles)


def test_each_site_has_its_own_windows(tmp_path):
    later = DATED.assign(entered=DATED.entered + pd.Timedelta(days=365), left=DATED.left + pd.Timedelta(days=365))
    written("%Y-%m-%d", pd.concat([DATED.assign(site="north"), later.assign(site="south")])).to_csv(tmp_path / "t.csv")
    rows = [
        (site, arm, *(d and d.replace("2021", year) for d in dates))
        for site, year in (("North", "2021"), ("South", "2022"))
        for arm, dates in OPEN.items()
    ]
    pd.DataFrame(rows, columns=["Site", "Arm", "Opens", "Closes"]).to_csv(tmp_path / "open.csv", sep=";", index=False)
    roles = {**ROLES, "open": tmp_path / "open.csv", "arm": "arm", "control": "control", "event": "event"}
    trial = jp.read_trial(tmp_path / "t.csv", **roles, site="site", covariates="stratum")
    assert trial.open["B"][1:3] == ["north: 2021-03-01 to 2021-03-31", "south: 2022-02-01 to 2022-02-28"]
    np.testing.assert_allclose(
        2 * jp.relative_risk(trial, 10).covariance, jp.relative_risk(as_trial(FRAME), 10).covariance
    )
    with pytest.raises(jp.InputError, match="name the participants' site"):
        jp.read_trial(tmp_path / "t.csv", **roles)


def test_a_pause_and_a_calendar_of_plain_numbers():
    frame = platform(schedule={"A": [1, 3], "B": [1, 2, 3]})
    dates = {"A": [(1, 1.9), (3, 3.9)], "B": (1, None)}
    trial = as_trial(frame.assign(day=frame.window + 0.5), window=None, entry="day", open=dates)
    assert_same(jp.relative_risk(trial, 10), jp.relative_risk(as_trial(frame), 10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"open": {**OPEN, "A": ("2021-01-01", "2021-02-27")}}, "breaks the schedule.*arm 'A'"),
        ({"open": {**OPEN, "A": ("2021-03-01", "2021-01-01")}}, "closes before it opens"),
        ({"open": {"A": (0, 60), "B": (31, 90), "C": (0, 90)}}, "plain numbers"),
        ({"open": None}, "opening and closing dates"),
        ({"start": "left", "end": "entered"}, "'entered' is before 'left'"),
        ({"end": None}, "both start= and end="),
    ],
)
def test_dates_that_make_no_sense(options, message):
    with pytest.raises(jp.InputError, match=message):
        as_trial(DATED, **{**ROLES, **options})
