"""Data too thin for part of an analysis: the rest stands, and a warning names the place."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from tests.trials_for_tests import SCHEDULE, as_trial, platform


def warned(frame, pattern, times=10, **options):
    with pytest.warns(jp.AnalysisWarning) as caught:
        rr = jp.relative_risk(as_trial(frame), times, **options)
    assert list(rr.notes) == [str(warning.message) for warning in caught]
    assert any(re.search(pattern, note) for note in rr.notes), rr.notes
    assert not np.isinf(rr.to_frame().select_dtypes("number")).any(axis=None)
    return rr


def only_defined(rr, arms):
    defined = rr.to_frame().dropna().arm.tolist()
    return defined == arms and np.isfinite(rr.sel(arm=arms).covariance).all()


def test_a_stratum_missing_from_an_arm(frame):
    rr = warned(frame[(frame.arm != "A") | (frame.stratum != "z1")], "'z1' has nobody in arm 'A'")
    assert only_defined(rr, ["B", "C"])
    assert rr.sel(arm="B").notes == ()


def test_a_stratum_missing_from_an_arms_controls(frame):
    gone = (frame.arm == "control") & (frame.stratum == "z1") & (frame.window < 3)
    assert only_defined(warned(frame[~gone], "'z1' has nobody in the concurrent controls of arm 'A'"), ["B", "C"])


def test_an_empty_level_of_by_spoils_no_other(frame):
    rr = warned(frame[(frame.arm != "A") | (frame.stratum != "z1")], "nobody in arm 'A'", by="stratum")
    assert np.isnan(rr.std_error).tolist() == [False] * 3 + [True, False, False]


def test_an_arm_with_no_concurrent_control(frame):
    frame.loc[frame.arm == "A", "window"] = 9
    assert only_defined(warned(frame, "no concurrent control for arm 'A'"), ["B", "C"])


def test_a_window_with_no_control(frame):
    rr = warned(frame[(frame.arm != "control") | (frame.window != 3)], "no control in window 3.*arms 'B', 'C'")
    assert np.isfinite(rr.value).all()


def test_uneven_allocation(frame):
    uneven = frame.drop(frame[(frame.arm == "A") & (frame.window == 1)].index[15:])
    warned(uneven, "ratio of arm 'A' to control differs.*adjust for the window")
    assert jp.relative_risk(as_trial(uneven), 10, adjust=["window"]).notes == ()


def cut_at(frame, who, time):
    late = who & (frame.time > time)
    return frame.assign(time=frame.time.mask(late, time), event=frame.event.mask(late, 0))


def test_follow_up_that_ends_in_one_window(frame):
    rr = warned(cut_at(frame, frame.window == 3, 7), "'B', 'C' ends before time 10 in window 3.*reach is 7", [7, 10])
    assert rr.sel(time=7).notes == ()


def test_one_stray_participant(frame):
    frame.loc[frame.index[frame.arm == "A"][0], "window"] = 3
    warned(frame, "single participant of arm 'A' is in window 3")
    with pytest.raises(jp.InputError, match="row 180: arm 'A' in window 3"):
        as_trial(frame, open=SCHEDULE)


def test_no_control_events(frame):
    frame.loc[(frame.arm == "control") & (frame.window < 3), "event"] = 0
    assert only_defined(warned(frame, "controls of arm 'A' have no events by time 10"), ["B", "C"])


def test_no_events_in_an_arm(frame):
    frame.loc[frame.arm == "A", "event"] = 0
    rr = warned(frame, "no events by time 10 in arm 'A'")
    for scale in (None, "linear", "log"):
        row = rr.to_frame(scale=scale).iloc[0]
        assert row.estimate == row.lower == 0
        assert 0.03 < row.upper < 0.1


@pytest.mark.parametrize("curve", ["kaplan-meier", "nelson-aalen"])
def test_everyone_in_a_cell_has_the_event(frame, curve):
    cell = (frame.arm == "A") & (frame.stratum == "z1")
    frame.loc[cell, "event"], frame.loc[cell, "time"] = 1, np.floor(frame.time[cell] / 4)
    rr = jp.relative_risk(as_trial(frame), 10, curve=curve)
    assert (rr.std_error > 0).all()
    assert rr.notes == ()


def test_a_time_after_the_last_event(frame):
    frame.loc[frame.time > 10, "event"] = 0
    rr = jp.relative_risk(as_trial(frame), [10, 20])
    np.testing.assert_allclose(rr.std_error[:3], rr.std_error[3:])
    assert rr.notes == ()


def test_a_curve_carried_forward(frame):
    short = cut_at(frame, (frame.arm == "A") & (frame.stratum == "z0"), 6)
    warned(short, "Nobody in arm 'A' in stratum.*'z0' is followed to time 10.*carried forward")
    with pytest.warns(jp.AnalysisWarning):
        risks = jp.adjusted_risk(as_trial(short), [6, 10], by="stratum").sel(arm="A", stratum="z0", side="active")
    assert risks.value[0] == risks.value[1]


def test_flags_survive_tracing():
    frame = platform(3, per_cell=4)
    frame = pd.concat([cut_at(frame, frame.window == 3, 2), frame.tail(1).assign(window=4)], ignore_index=True)
    with pytest.warns(jp.AnalysisWarning):
        eager = jp.relative_risk(as_trial(frame), [1, 10])
    with jax.enable_x64():
        traced = jax.jit(lambda trial: jp.relative_risk(trial, [1, 10]))(as_trial(frame))
    assert len(jp.Flag(int(np.bitwise_or.reduce(eager.flags)))) >= 5
    np.testing.assert_array_equal(traced.flags, eager.flags)
    assert any("window has active participants and no control" in note for note in traced.notes)
