"""One trial, written in every format with every type of column, reads back the same."""

import decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplat as jp
from tests.trials_for_tests import quietly

LABELS = {0: "placebo", 1: "≥50 µg", 2: "low"}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
    "dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "rda": lambda frame, path: rdata.write_rda(path, {"other": frame[["arm"]], "trial": frame}),
}
# What each format's writer can store, beyond doubles and text.
TIME_TYPES = {
    "float32": ("csv", "parquet", "dta"),
    "decimal": ("csv", "xlsx", "parquet"),
    "dates": ("csv", "xlsx", "parquet", "xpt", "dta", "sav"),
    "zoned": ("csv", "parquet"),
    "integer": tuple(WRITERS),
}
participants = st.lists(st.tuples(st.integers(0, 2), st.integers(1, 400), st.integers(0, 1)), min_size=4, max_size=12)


def table(rows):
    arm, days, event = np.array([(0, 5, 1), (1, 7, 0), *rows], np.int32).T
    return pd.DataFrame({"arm": pd.Series([LABELS[a] for a in arm], dtype=object), "time": days, "event": event})


def read(path, **roles):
    with quietly():
        frame = jp.read_trial(path, arm="arm", control="placebo", event="event", **roles).to_frame()
    return frame[["arm", "time", "event"]].astype(object).to_numpy().tolist()


@pytest.mark.parametrize(("time_type", "kind"), [(t, kind) for t, kinds in TIME_TYPES.items() for kind in kinds])
@settings(max_examples=5)
@given(rows=participants)
def test_the_same_trial_comes_back(tmp_path_factory, time_type, kind, rows):
    path, frame, roles = tmp_path_factory.mktemp("t") / f"t.{kind}", table(rows), {"time": "time"}
    stored = frame.copy()
    if time_type in ("float32", "decimal"):
        frame["time"] = frame.time / 10
        stored["time"] = (
            frame.time.astype("f4") if time_type == "float32" else [*map(decimal.Decimal, map(str, frame.time))]
        )
    elif time_type != "integer":
        start, roles = pd.Series(pd.to_datetime(["2021-03-01"] * len(frame))), {"start": "s", "end": "e"}
        for name, dates in (("s", start), ("e", start + pd.to_timedelta(frame.time, unit="D"))):
            stored[name] = dates.dt.tz_localize("Europe/Berlin") if time_type == "zoned" else dates
    WRITERS[kind](stored, path)
    assert read(path, **roles) == frame.to_numpy().tolist()


@pytest.mark.parametrize("kind", ["dta", "sav"])
@settings(max_examples=5)
@given(rows=participants)
def test_value_labels_come_back(tmp_path_factory, kind, rows):
    path, frame = tmp_path_factory.mktemp("t") / "t", table(rows)
    coded = frame.assign(arm=frame.arm.map({label: code for code, label in LABELS.items()}), event=2 - frame.event)
    getattr(pyreadstat, f"write_{kind}")(coded, path, variable_value_labels={"arm": LABELS, "event": {1: "Y", 2: "N"}})
    assert read(path, time="time") == frame.to_numpy().tolist()


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_a_file_cut_short_is_refused_wherever_its_format_can_show_that(tmp_path, kind):
    path, frame = tmp_path / f"t.{kind}", table([(i % 3, i + 1, i % 2) for i in range(30)])
    WRITERS[kind](frame, path)
    whole, found = path.read_bytes(), {}
    for length in range(1, len(whole), 7 if kind in ("xlsx", "parquet") else 1):
        path.write_bytes(whole[:length])
        try:
            found[length] = read(path, time="time")
        except jp.InputError:
            continue
    short = {length: rows for length, rows in found.items() if rows != frame.to_numpy().tolist()}
    # A transport file has no count of rows, so a cut where a row and a record both end looks like a whole file.
    assert all(
        kind == "xpt" and n % 80 == 0 and rows == frame.to_numpy().tolist()[: len(rows)] for n, rows in short.items()
    )
