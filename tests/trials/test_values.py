"""Awkward values in a trial's table."""

import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from jaxplat.base import limits
from tests.trials_for_tests import SCHEDULE, as_trial, assert_same, platform, quietly


def assert_reads_as(frame, changed, **options):
    assert_same(jp.relative_risk(as_trial(changed, **options), [5, 10]), jp.relative_risk(as_trial(frame), [5, 10]))


@pytest.mark.parametrize("codes", [(False, True), ("no", "YES"), ("FALSE", "True"), ("0", "1"), (0.0, 1.0)])
def test_ordinary_event_codes(frame, codes):
    assert_reads_as(frame, frame.assign(event=frame.event.map(dict(enumerate(codes)))))


def test_other_event_codes_must_be_named(frame):
    shifted = frame.assign(event=frame.event + 1)
    with pytest.raises(jp.InputError, match=r"'event' holds 1, 2.*event_value"):
        as_trial(shifted)
    assert_reads_as(frame, shifted, event_value=2)
    with pytest.raises(jp.InputError, match="holds only 1, 2"):
        as_trial(shifted, event_value=3)
    worded = frame.assign(event=np.where(frame.event, "dead", np.where(frame.index % 2, "alive", "lost")))
    with pytest.raises(jp.InputError, match="not clear what 'alive', 'lost'"):
        as_trial(worded, event_value="dead")
    assert_reads_as(frame, worded, event_value="dead", censored_value=["alive", "lost"])


def test_a_censoring_flag(frame):
    flagged = frame.assign(CNSR=(1 - frame.event) * (1 + frame.index % 3))
    assert_reads_as(frame, flagged, event=None, censor="CNSR")
    with pytest.raises(jp.InputError, match="not a censoring flag"):
        as_trial(flagged.assign(CNSR=flagged.CNSR - 1), event=None, censor="CNSR")


@pytest.mark.parametrize("name", ["CNSR", "censored"])
def test_a_censoring_flag_given_as_the_event_warns(frame, name):
    with pytest.warns(jp.AnalysisWarning, match="inverted"):
        trial = as_trial(frame.rename(columns={"event": name}), event=name)
    assert "inverted" in jp.relative_risk(trial, 5).notes[0]


def test_time_zero_and_ties_at_the_last_time():
    rows = {"time": [0, 0, 3, 3, 0, 0, 0, 3, 3], "event": [1, 0, 1, 0, 1, 1, 0, 0, 1], "arm": list("aaaaccccc")}
    trial = jp.Trial.from_frame(pd.DataFrame(rows), time="time", event="event", arm="arm", control="c")
    with quietly():
        np.testing.assert_allclose(jp.adjusted_risk(trial, [0, 3]).value, [1 / 4, 2 / 5, 5 / 8, 7 / 10])
    assert jp.relative_risk(trial, 0).value[0] == pytest.approx(5 / 8)


@pytest.mark.parametrize("value", [-1.0, np.inf])
def test_impossible_times(frame, value):
    frame.loc[7, "time"] = value
    with pytest.raises(jp.InputError, match="'time' is negative or infinite in row 7"):
        as_trial(frame, missing="drop")


@pytest.mark.parametrize("column", ["time", "event", "arm", "window", "stratum"])
def test_missing_values(frame, column):
    gappy = frame.assign(**{column: frame[column].mask(frame.index.isin([3, 9]))})
    with pytest.raises(jp.InputError, match=f"'{column}' in rows 3, 9"):
        as_trial(gappy)
    with pytest.warns(jp.AnalysisWarning, match="Dropped 2 of 600"):
        assert_reads_as(frame.drop([3, 9]), gappy, missing="drop")


def test_none_and_na_are_labels(frame):
    assert_reads_as(frame, frame.replace({"control": "None", "z0": "NA"}), control="None")


def test_times_are_exact_whatever_the_column_type():
    frame = platform(tied=True)
    expected = jp.relative_risk(as_trial(frame), [2, 10])
    for dtype in ("int16", "Int64", "float32", "Float64"):
        typed = frame.astype({"time": dtype, "event": "boolean", "arm": "string", "window": "Int8"})
        rr = jp.relative_risk(as_trial(typed), [10, 2.5, 10])
        assert rr.to_frame().time.unique().tolist() == [2.5, 10]
        assert_same(rr, expected)


def test_an_absent_control_lists_the_arms(frame):
    with pytest.raises(jp.InputError, match=r"no control arm 'placebo'\. Choose from 'A', 'B', 'C', 'control'"):
        as_trial(frame, control="placebo")


def test_lookalike_labels_in_a_frame_are_kept_apart_with_a_warning(frame):
    with pytest.warns(jp.AnalysisWarning, match="differ only in case"):
        assert len(as_trial(frame.replace({"B": "a "})).arms) == 3


def test_category_order_unused_categories_and_a_duplicated_index(frame):
    changed = frame.assign(arm=pd.Categorical(frame.arm, ["C", "unused", "control", "A", "B"])).set_axis([0] * 600)
    rr, expected = jp.relative_risk(as_trial(changed), 10), jp.relative_risk(as_trial(frame), 10)
    assert rr.to_frame().arm.tolist() == ["C", "A", "B"]
    np.testing.assert_allclose(rr.value, expected.value[[2, 0, 1]])


def test_a_covariate_with_very_many_levels(frame):
    with quietly(), pytest.raises(jp.InputError, match=r"'age' has 45 levels.*Group it"):
        jp.relative_risk(as_trial(frame.assign(age=20 + frame.index % 45), covariates="age"), 10)
    with pytest.raises(jp.InputError, match=r"'age' has 600 levels.*Group it"):
        as_trial(frame.assign(age=20 + frame.index / 10), covariates="age")


def test_a_trial_does_not_change_with_its_frame(frame):
    trial = as_trial(frame)
    frame.loc[:, "time"] = 0.0
    assert trial.time.max() == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "tiem"}, "Did you mean 'time'"),
        ({"censor": "window"}, "not both"),
        ({"covariates": ["arm"]}, "given twice"),
        ({"time": "stratum", "covariates": None}, "not a number"),
        ({"time": None, "counts": "time"}, "not a count"),
        ({"open": {"A": [1, 2]}}, "no windows for 'B', 'C'"),
        ({"open": {**SCHEDULE, "D": [1]}}, "no arm 'D'"),
        ({"missing": "ignore"}, "no missing option"),
    ],
)
def test_bad_roles(frame, options, message):
    with pytest.raises(jp.InputError, match=message):
        as_trial(frame, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give times"),
        ({"times": [np.nan]}, "finite numbers"),
        ({"times": -1}, "too early"),
        ({"times": np.arange(limits.TIMES + 1)}, "the limit is"),
        ({"times": 5, "by": "sex"}, "no covariate 'sex'"),
        ({"times": 5, "curve": "km"}, "no curve 'km'"),
    ],
)
def test_bad_analysis_options(frame, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.relative_risk(as_trial(frame), **options)


def test_too_many_arms(frame):
    with pytest.raises(jp.InputError, match="600 arms"):
        as_trial(frame.assign(arm=frame.index), control=0)
