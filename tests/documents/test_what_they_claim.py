"""A document's sentences and counts are true of unusual designs too, and it says when its parts do not agree."""

import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from tests.documents.reading_back import read

TIMED = jp.Design(arms={"A": 0.7}, strata={"all": {"rate": 0.05}}, windows=[{"end": 6, "per_arm": 200}], cut=12)
RULE = jp.Monitoring(jp.log_rank, events=[60, 120, 180])


def text_of(sections, folder):
    jp.write_report(folder / "a.md", sections)
    return read(folder / "a.md").text


@pytest.mark.slow
def test_an_arm_that_drift_moves_just_off_the_margin_gets_a_warning(tmp_path):
    windows = [{"end": 6, "per_arm": 150}, {"end": 12, "per_arm": 150, "drift": 0.2}]
    design = TIMED.replace(arms={"A": 1.2}, windows=windows, cut=48)
    rule = jp.Monitoring(jp.hazard_ratio, null=1.2, events=[100, 200])
    study = jp.simulate(design, None, 200, seed=1, monitoring=rule)
    plan = jp.expected(design.replace(arms={"A": 1.19}), None, monitoring=rule)
    with pytest.warns(jp.AnalysisWarning, match="only just better than the null.*'A'"):
        overall = study.overall()
    assert overall.familywise_error[0] == 0 < overall.any_rejected[0]
    with pytest.warns(jp.AnalysisWarning, match="only just better than the null"):
        assert plan["monitoring"].familywise_error == 0
    for sections in (jp.reports.protocol(study, rule), jp.reports.protocol(None, plans=plan)):
        assert "only just better than the null" in text_of(sections, tmp_path)
    with pytest.warns(jp.AnalysisWarning, match=r"another rule.*null was 1\.2, and is 1\.3"):
        jp.reports.protocol(study, rule.replace(null=1.3))


def test_a_protocol_counts_only_the_eligible_and_states_its_test(tmp_path):
    design = jp.Design(
        outcome="binary",
        arms={"A": 0.7, "B": {"relative_risk": 0.7, "eligible": ["high"]}},
        strata={"low": {"risk": 0.2}, "high": {"risk": 0.4}},
        windows=[{"per_arm": 400, "strata": {"low": 0.5, "high": 0.5}}],
    )
    plan = jp.expected(design, lambda trial: jp.superiority(jp.relative_risk(trial), 0.9, multiplicity="holm"))
    sections = jp.reports.protocol(None, plans=plan)
    # The 600 at low risk are shared by two arms, and the 600 at high risk by three.
    assert sections["Design"][1][["control", "A", "B"]].iloc[0].tolist() == [500, 500, 200]
    timeline = sections["Design"][2].axes[0]
    assert [label.get_text() for label in timeline.texts] == ["500", "500", "200"] * 2  # The window, and the total.
    assert all(words in text_of(sections, tmp_path) for words in ("not eligible", "null of 0.9", "0.025", "Holm"))


def test_enrollment_allows_for_those_who_await_their_outcome():
    windows = [{"end": 50, "per_arm": 250}]
    design = jp.Design(outcome="binary", arms={"A": 0.7}, strata={"all": {"risk": 0.3}}, windows=windows, delay=12)
    trial = design.sample(seed=1).as_of(30)
    report = jp.monitor(trial, jp.Monitoring(jp.risk_difference, participants=[150, 500]))
    text, table, _ = jp.reports.committee(report, trial, blinded=True, planned=design)["Enrollment"]
    assert "await their outcome" in text
    known = (design.sample(seed=1).to_frame().entry <= 18).sum()
    assert table.iloc[0, 1:].to_dict() == {"With a known outcome": known, "Planned by now": 180, "Planned in all": 500}


def test_a_result_of_another_parameter_or_date_is_noticed(tmp_path):
    rows = TIMED.sample(seed=1).to_frame()
    survival = pd.DataFrame({"USUBJID": rows.index, "TRTP": rows.arm, "PARAMCD": "OS", "AVAL": rows.time})
    survival = survival.assign(CNSR=1 - rows.event, START=rows.entry, ECOG=rows.index % 3)
    progression = survival.assign(PARAMCD="PFS", CNSR=survival.CNSR.where((rows.index % 3 > 0) | (rows.time > 6), 0))
    progression.loc[::4, "CNSR"], progression.loc[::4, "AVAL"] = 0, rows.time[::4] / 4
    pd.concat([survival, progression]).to_csv(tmp_path / "a.csv", index=False)
    options = {"adam": True, "control": "control", "entry": "START", "keep": "ECOG"}
    own, other = (jp.read_trial(tmp_path / "a.csv", param=name, **options) for name in ("OS", "PFS"))
    with pytest.warns(jp.AnalysisWarning, match="not that look's data"):
        jp.reports.committee(jp.monitor(other, RULE), own, planned=400)
    for estimate, what in ((jp.hazard_ratio(other), "events"), (jp.hazard_ratio(own.as_of(5)), "participants")):
        with pytest.warns(jp.AnalysisWarning, match=f"rests on other data.*{what} in A"):
            jp.reports.results({"HR": estimate}, own)
    sections = jp.reports.committee(jp.monitor(own, RULE), own, blinded=True, planned=400, columns=["ECOG"])
    assert "The outcome is OS." in sections["Summary"]
    counts = [int(cell.split()[0]) for cell in sections["Baseline characteristics"]["All"][1:]]
    assert counts == np.bincount(survival.ECOG).tolist()


def test_an_old_word_suffix_gets_a_warning(tmp_path):
    with pytest.warns(jp.AnalysisWarning, match=r"end its name in \.docx"):
        jp.write_report(tmp_path / "a.doc", "text")


def test_a_posterior_is_printed_with_no_probability_rounded_to_certainty():
    quantity = jp.Quantity("difference", null=0.0, better="higher")
    posterior = jp.posterior(jp.Estimate.from_moments([5.0, 1.0], np.eye(2), quantity=quantity))
    (section,) = posterior._for_a_paper("Posterior")
    assert section.shown["Median (95% credible interval)"].tolist() == ["5.0 (3.0 to 7.0)", "1.0 (-1.0 to 3.0)"]
    assert section.shown["Probability of benefit"].tolist() == [">0.999", "0.841"]
