"""Files as people really save them. Unless a test says otherwise, each holds the ten participants of clean.csv."""

import base64
import bz2
import decimal
import gzip
import lzma
import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxplat as jp
from jaxplat.cli.main import main
from tests.trials_for_tests import quietly

CASES = Path(__file__).parents[1] / "cases"
CLEAN = pd.read_csv(CASES / "clean.csv")
ROLES = {"arm": "arm", "control": "placebo", "time": "time", "event": "event"}
DATED = {"time": None, "start": "s", "end": "e"}
CENSOR = {"event": None, "censor": "CNSR"}
EVENT_DATE = {"time": None, "event": None, "start": "enrolled", "end": "last_seen", "event_date": "died"}


def read(path, **options):
    return jp.read_trial(CASES / path, **{**ROLES, **options})


def from_frame(frame, **options):
    return jp.Trial.from_frame(frame, **{**ROLES, **options})


def rows(trial):
    return trial.to_frame()[["arm", "time", "event"]].astype(object).to_numpy().tolist()


def relative_risk(trial, time=10):
    with quietly():
        return jp.relative_risk(trial, time).value[0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("clean.csv", {}),
        ("none_event.csv", {"event_value": "relapse"}),
        ("repeated_ids.csv", {"where": {"PARAMCD": "OS"}, "id": "USUBJID"}),
        ("tc_format.dta", DATED),
        ("e8601dn.xpt", DATED),
        ("dtdate.xpt", DATED),
        ("clock_change.csv", DATED),
        ("int64_time.rds", {}),
        ("surv_column.rds", {}),
        ("na_level.rds", {}),
        ("latin1_v2.rds", {}),
        ("cp1252_label.xpt", {}),
        ("labelled_cnsr.rds", CENSOR),
        ("trial.rda", {}),
        ("level1.csv.bz2", {}),
        ("event_date.csv", EVENT_DATE),
    ],
)
def test_it_is_read_without_a_warning(name, options):
    assert rows(read(name, **options)) == CLEAN.to_numpy().tolist()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("repeated_ids.csv", {"id": "USUBJID"}, "'USUBJID' is repeated"),
        ("user_missing.rds", {}, "Missing values: 'time' in row 11"),
        ("formula_rows.xlsx", {}, "A9, .*recalculate it and save"),
        ("error_cell.xlsx", {}, "Missing values: 'arm' in row 12.*#REF! in A12"),
        ("cut_short.xpt", CENSOR, "cut short"),
        ("half_converted_dates.xlsx", DATED, "day of 12 or less"),
        ("tagged_missing_stratum.csv", {"covariates": "z"}, "Missing values: 'z' in lines 6, 11"),
        ("surv_column.rds", {"time": "os"}, "list or a matrix"),
        ("na_level.rds", {"covariates": "smoker"}, "Missing values: 'smoker' in rows 3, 8"),
        ("event_date.csv", {**EVENT_DATE, "event_date": None, "event": "died"}, "event_date="),
        ("none_event.csv", {}, "event_value="),
        ("cp1251.csv", {"encoding": "utf-8"}, "encoding 'utf-8'"),
        ("cp1251.csv", {"encoding": "klingon"}, "encoding 'klingon'"),
    ],
)
def test_it_is_refused_for_its_true_cause(name, options, message):
    with pytest.raises(jp.InputError, match=message) as caught:
        read(name, **options)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("repeated_ids.csv", {}, "'USUBJID' looks like an identifier"),
        ("same_label.sav", {}, "codes 2, 3 share the label 'drug'"),
        ("cp1251.csv", {}, "encoding="),
        ("latin1_v2.rds", {"covariates": "site"}, "'Zürich'.*encoding="),
        ("near_tie.csv", {}, "only by rounding"),
    ],
)
def test_it_gets_one_warning(name, options, message):
    with pytest.warns(jp.AnalysisWarning, match=message) as caught:
        trial = read(name, **options)
    assert [str(warning.message) for warning in caught] == list(trial.notes)
    assert len(caught) == 1


def test_the_options_that_settle_those_warnings():
    assert read("cp1251.csv", encoding="cp1251").arms == ("Вакцина",)
    assert read("repeated_ids.csv", cluster="USUBJID").notes == ()
    with quietly():
        assert relative_risk(read("near_tie.csv"), 0.5) == pytest.approx(0.75)
    tied = read("near_tie.csv", tie_rounding=True)
    assert (relative_risk(tied, 0.5), tied.time[1]) == (pytest.approx(1), 0.3)


def test_float32_is_the_decimal_that_it_stands_for():
    narrow = CLEAN.assign(time=(CLEAN.time / 10).astype(np.float32))
    for trial in (read("float_time.dta"), from_frame(narrow)):
        assert relative_risk(trial, 0.8) == pytest.approx(0.25)


def test_zero_bytes_of_padding_are_not_participants():
    assert read("null_padded_codes.xpt", control=0).participants == 11


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, *(lambda x, n=n: bz2.compress(x, n) for n in (2, 9))])
def test_any_compression(tmp_path, pack):
    for plain in ((CASES / "clean.csv").read_bytes(), gzip.decompress((CASES / "int64_time.rds").read_bytes())):
        (tmp_path / "t").write_bytes(pack(plain))
        assert rows(read(tmp_path / "t")) == CLEAN.to_numpy().tolist()


@pytest.mark.parametrize("label", ["≥65", "½ dose", "°C", "Zürich", "疫苗"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_never_mistaken(tmp_path, label, encoding):
    CLEAN.replace("A", label).to_csv(tmp_path / "t.csv", index=False, encoding=encoding)
    assert read(tmp_path / "t.csv").arms == (label,)


def test_bytes_in_an_unused_column_stop_nothing(tmp_path):
    CLEAN.assign(remark="、。ワクチン").to_csv(tmp_path / "t.csv", index=False, encoding="shift_jis")
    pyreadstat.write_sav(CLEAN, tmp_path / "t.sav", column_labels={"time": "dur##e"})
    (tmp_path / "t.sav").write_bytes((tmp_path / "t.sav").read_bytes().replace(b"dur##e", b"dur\xe9ee"))
    for name in ("t.csv", "t.sav"):
        assert rows(read(tmp_path / name)) == CLEAN.to_numpy().tolist()


@pytest.mark.parametrize(
    ("kind", "display", "unit"),
    [
        *(("xport", name, 1) for name in ("DATE9.", "WORDDATE18.", "MONYY7.", "YYMMDDS10.", "NLDATE20.", "JULIAN7.")),
        *(("xport", name, 86_400) for name in ("DATETIME20.", "E8601DZ25.", "DTMONYY7.", "B8601DX26.", "NLDATM30.")),
        *(("dta", name, 1) for name in ("%td", "%tdnn/dd/YY", "%-td", "%dM_d,_CY")),
        *(("dta", name, 86_400_000) for name in ("%tc", "%tC", "%-tcCCYY-NN-DD")),
        *(("sav", name, 86_400) for name in ("DATE11", "EDATE10", "MOYR8", "QYR8", "WKYR10", "DATETIME20")),
    ],
)
def test_every_date_format(tmp_path, kind, display, unit):
    day = 160_000 if kind == "sav" else 22_300
    frame = CLEAN.assign(s=float(day * unit), e=(day + CLEAN.time) * float(unit))
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "t", variable_format=dict.fromkeys("se", display))
    trial = read(tmp_path / "t", **DATED, entry="s", open={"A": ("2020-01-01", "2021-12-31")})
    assert rows(trial) == CLEAN.to_numpy().tolist()


def test_a_parquet_decimal_is_a_number(tmp_path):
    flags = [decimal.Decimal(1 - event).quantize(decimal.Decimal("1e-10")) for event in CLEAN.event]
    CLEAN.assign(CNSR=flags).to_parquet(tmp_path / "t")
    assert rows(read(tmp_path / "t", **CENSOR)) == CLEAN.to_numpy().tolist()


def test_a_formula_whose_saved_value_is_empty_is_no_error(tmp_path):
    book = openpyxl.Workbook()
    for row in (list(CLEAN), *CLEAN.to_numpy().tolist()):
        book.active.append(row)
    book.active["A20"].number_format, book.active["E2"] = "0.0", "=1+1"
    book.save(tmp_path / "t.xlsx")
    assert rows(read(tmp_path / "t.xlsx")) == CLEAN.to_numpy().tolist()


def test_advice_never_leads_to_dropping_one_outcome():
    died = CLEAN.assign(s="2021-03-01", e=np.where(CLEAN.event, "2021-03-05", None))
    for frame, options in ((CLEAN.assign(event=CLEAN.event.replace(0, np.nan)), {}), (died, DATED)):
        with pytest.raises(jp.InputError, match="everyone with one outcome") as caught:
            from_frame(frame, **options)
        assert "drop" not in str(caught.value)
        with pytest.warns(jp.AnalysisWarning, match="everyone with one outcome"):
            from_frame(frame, **options, missing="drop")


def test_dropped_rows_are_counted_by_arm():
    frame = pd.concat([CLEAN] * 20, ignore_index=True)
    with quietly():
        uneven, even = (
            from_frame(frame.assign(time=frame.time.mask(gap)), missing="drop").notes[0]
            for gap in ((frame.arm == "A") & (frame.index < 50), frame.index < 50)
        )
    assert "'A' 25 of 100, 'placebo' 0 of 100. The arms differ" in uneven
    assert even.endswith("'A' 25 of 100, 'placebo' 25 of 100.")


@pytest.mark.parametrize(("column", "slip"), [("arm", "palcebo"), ("arm", "placebbo"), ("z", "nort")])
def test_a_label_of_one_row_that_is_nearly_another(column, slip):
    frame = CLEAN.assign(z="north")
    frame.loc[0, column] = slip
    with pytest.warns(jp.AnalysisWarning, match=f"'{slip}' only in row 0.*slip for '(placebo|north)'"):
        from_frame(frame, covariates="z")
    assert from_frame(CLEAN.assign(z=["site 1"] * 9 + ["site 10"]), covariates="z").notes == ()


def test_adam_flags_dates_and_order(tmp_path):
    arms = ["placebo"] * 4 + ["high"] * 3 + ["low"] * 3
    columns = {"TRTP": arms, "TRTPN": [0] * 4 + [2] * 3 + [1] * 3, "AVAL": CLEAN.time + 1, "CNSR": 1 - CLEAN.event}
    pd.DataFrame(columns).assign(ITTFL=["N"] + ["Y"] * 9, DTHFL="", s=0, e=CLEAN.time).to_csv(
        path := tmp_path / "t.csv"
    )
    with pytest.warns(jp.AnalysisWarning, match="not Y: ITTFL in 1. .*where="):
        assert jp.read_trial(path, adam=True, control="placebo").arms == ("low", "high")
    with pytest.warns(jp.AnalysisWarning, match="one day more") as caught:
        jp.read_trial(path, adam=True, control="placebo", where={"ITTFL": "Y"}, start="s", end="e")
    assert len(caught) == 1


@pytest.mark.parametrize("as_text", [True, False])
def test_the_day_of_entry_is_the_local_one(as_text):
    late = pd.Series(pd.to_datetime(["2021-03-31 22:00"] * 10)).dt.tz_localize("America/Chicago")
    frame = CLEAN.assign(entered=late.astype(str) if as_text else late)
    assert from_frame(frame, entry="entered", open={"A": ("2021-03-01", "2021-03-31")}).windows == (
        "2021-03-01 to 2021-03-31",
    )


def test_an_error_does_not_offer_the_option_already_given():
    with pytest.raises(jp.InputError, match="censored_value=") as caught:
        from_frame(CLEAN.assign(event=["died", "lost", "alive", "died", "died"] * 2), event_value="died")
    assert "event_value=" not in str(caught.value)


def test_a_report_shows_labels_that_the_font_lacks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    CLEAN.replace("A", "疫苗<b>").assign(who=range(10)).to_csv("t.csv", encoding="gbk")
    options = "--arm arm --control placebo --time time --event event --times 10 --id who --encoding gbk --tie-rounding"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        assert main(["analyze", "t.csv", *options.split(), "--report", "r.html"]) == 0
    figures = re.findall(r"image/svg\+xml;base64,([^\"]*)", Path("r.html").read_text("utf-8"))
    assert figures
    assert all("疫苗&lt;b&gt;" in base64.b64decode(figure).decode() for figure in figures)
