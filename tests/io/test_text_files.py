"""A trial saved as people and spreadsheets save it reads as the clean file does."""

import contextlib
import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplat as jp
from jaxplat.base import limits
from jaxplat.io.values import as_numbers
from tests.trials_for_tests import ROLES, as_trial, platform, quietly

FRAME = platform().replace({"A": "Été", "B": "B, C & D"})
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def read(tmp_path, content, **options):
    path = tmp_path / "trial.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jp.read_trial(path, **{**ROLES, "covariates": "stratum", **options})


def assert_is(trial, frame=FRAME):
    ours, theirs = (x.to_frame().astype(object) for x in (trial, as_trial(frame)))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def changed(column, rows, value, **options):
    frame = FRAME.astype({column: object})
    frame.loc[rows, column] = value
    return frame.to_csv(index=False, **options)


FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title rows": 'Trial 7, "final\nExported 2024-01-05,,,,\n\n' + CLEAN,
    "excel's hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "empty rows": f"{HEADER}\n,,,,\n" + BODY.replace("\n", "\n\n , ,,,\n", 3) + "\n\n,,,,\n",
    "header case and spaces": " Time ,EVENT,Arm ,\xa0window,Stratum\n" + BODY,
    "write.csv": FRAME.to_csv(quoting=2),
    "write.table": FRAME.to_csv(sep=" ", quoting=2, index_label=False),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "yes and no": FRAME.assign(event=FRAME.event.map({0: "No ", 1: "YES"})).to_csv(index=False),
    "text across lines": FRAME.assign(comment='said "hi",\nthen left').to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(tmp_path, form):
    with pytest.warns(jp.AnalysisWarning, match="encoding=") if form == "windows-1252" else contextlib.nullcontext():
        assert_is(read(tmp_path, FORMS[form]))


def test_a_footnote_is_left_out_with_a_note(tmp_path):
    with pytest.warns(jp.AnalysisWarning, match=r"footnote.*line 603"):
        assert_is(read(tmp_path, CLEAN + "\nSource: the trial office\n"))


@pytest.mark.parametrize(("written", "sep"), [("{:,}", ","), ("{:,}", "\t"), ("{:_}", ";")])
def test_a_number_that_reads_two_ways(tmp_path, written, sep):
    whole = FRAME.assign(time=(FRAME.time * 100).astype(int))
    text = whole.assign(time=[written.format(t).replace("_", ".") for t in whole.time]).to_csv(index=False, sep=sep)
    with pytest.raises(jp.InputError, match=r"'time'.*two ways.*lines.*decimal="):
        read(tmp_path, text)
    assert_is(read(tmp_path, text, decimal="," if sep == ";" else "."), whole)


@given(st.lists(st.integers(0, 10**10), min_size=1), st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]))
def test_grouped_digits_with_decimals_settle_themselves(cents, marks):
    written = [f"{n / 100:,.2f}".translate(str.maketrans(",.", marks)) for n in cents]
    assert as_numbers(pd.Series(written), None, ";", []).tolist() == [n / 100 for n in cents]


def test_labels_that_differ_in_case_or_spaces_are_one(tmp_path):
    with pytest.warns(jp.AnalysisWarning, match="read as one label, 'control'"):
        assert_is(read(tmp_path, changed("arm", [0, 1], [" control", "CONTROL "])))


def test_none_and_na_are_labels_unless_declared_missing(tmp_path):
    renamed = FRAME.replace({"control": "None", "z0": "NA"})
    with pytest.warns(jp.AnalysisWarning, match="'NA' was read as a label") as caught:
        trial = read(tmp_path, renamed.to_csv(index=False), control="None")
    assert (len(caught), trial.participants, trial.control) == (1, 600, "None")
    with pytest.raises(jp.InputError, match="Missing values: 'stratum'"):
        read(tmp_path, renamed.to_csv(index=False), control="None", na_values="NA")


def test_numeric_labels(tmp_path):
    coded = FRAME.assign(arm=pd.factorize(FRAME.arm)[0] * 1.0, stratum=FRAME.stratum.map({"z0": "007", "z1": "7"}))
    with quietly():
        trial = read(tmp_path, coded.to_csv(index=False), control="0")
    assert (trial.arms, trial.to_frame().stratum.nunique()) == ((1, 2, 3), 2)


def test_kept_columns_and_counts(tmp_path):
    frame = FRAME.assign(titre=np.arange(600) / 8, sex=["F", "M"] * 300, n=2)
    trial = read(tmp_path, frame.to_csv(index=False, sep=";", decimal=","), keep=["titre", "sex"], counts="n")
    assert (trial.participants, trial.measure().prob(sex="F")) == (1200, 0.5)
    np.testing.assert_array_equal(trial.measure()["titre"], frame.titre)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"time": "tmie"}, "no column 'tmie'. Did you mean 'time'"),
        (CLEAN, {"covariate": "stratum"}, "Did you mean 'covariates'"),
        (changed("time", [5], "NA"), {}, "Missing values: 'time' in line 7"),
        (changed("window", [5], "NA"), {}, "Missing values: 'window' in line 7"),
        (changed("event", [5], "."), {}, "Missing values: 'event' in line 7"),
        (changed("time", [5], -99), {"na_values": -99}, "Missing values: 'time' in line 7"),
        (changed("time", [400], ">14"), {}, "not a number in line 402"),
        (changed("time", [400], "1,5"), {}, "not a number in line 402"),
        (FRAME.assign(time=FRAME.time > 3).to_csv(index=False), {}, "not a number"),
        ("id," + HEADER + "\n1,2,1,C,1,z0\n2,,,,,\n3,2,1,control,1,z0", {}, "Missing values.*line 3"),
        (CLEAN + "1,5,1,C,1,z0\n", {}, "Line 602 has more fields"),
        (CLEAN + "1,5,1,C,1,z0,7\n", {}, "Line 602 has more fields"),
        (HEADER + "\n1,5,1,C,1,z0,7\n" + BODY, {}, "Line 2 has more fields"),
        (CLEAN + '1,1,"C,1,z0\n', {}, "quote opens in line 602"),
        (CLEAN.replace("window", "time", 1), {"window": None}, "2 columns called 'time'"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (bytes(range(256)), {}, "not text"),
        (pickle.dumps(FRAME), {}, "pickle"),
        (gzip.compress(CLEAN.encode())[:200], {}, "damaged"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_named(tmp_path, content, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(tmp_path, content, **options)


def test_limits_are_checked_before_parsing(tmp_path, monkeypatch):
    with pytest.raises(jp.InputError, match="600 arms"):
        read(tmp_path, FRAME.assign(arm=FRAME.index).to_csv(index=False), control=0)
    monkeypatch.setattr(limits, "ROWS", 100)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(jp.InputError, match="600 rows; the limit is 100"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize("padding", ["", " "])
def test_a_stray_zero_byte_is_named_whatever_the_length(tmp_path, padding):
    (path := tmp_path / "trial.csv").write_text(f"arm,event\nA,1\nc\0x{padding},0\n" + "A,0\nc,1\n" * 20)
    with pytest.raises(jp.InputError, match="zero byte at position 15"):
        jp.read_trial(path, arm="arm", event="event", control="c")
