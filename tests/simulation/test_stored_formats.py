"""Files written in each released format must open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from tests.designs_for_tests import analysis
from tests.trials_for_tests import quietly

FORMAT_1 = Path(__file__).parent / "format_1"
pytestmark = pytest.mark.xdist_group("simulation")


def test_a_saved_study(tmp_path):
    study = jp.Study.load(FORMAT_1 / "study.npz")
    assert (len(study), study.seed, study.names) == (8, 1, ("rr", "ratio", "test"))
    assert study.design == jp.Design.from_toml(FORMAT_1 / "design.toml")
    fresh = jp.simulate(study.design, analysis, 8, seed=1, batch_size=8)
    study.save(tmp_path / "again")
    for each in (study, jp.Study.load(tmp_path / "again")):
        for name in study.names:
            ours, theirs = (x.summary(name).select_dtypes("number") for x in (each, fresh))
            np.testing.assert_allclose(ours, theirs[ours.columns], rtol=1e-9, atol=1e-12)


def test_a_checkpoint(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "copy")
    study = jp.simulate(
        jp.Design.from_toml(FORMAT_1 / "design.toml"), analysis, 16, seed=1, batch_size=8, checkpoint=folder
    )
    np.testing.assert_allclose(study["rr"].value[:8], jp.Study.load(FORMAT_1 / "study.npz")["rr"].value, rtol=1e-12)


def test_a_checkpoint_begun_on_the_stream_of_a_later_jax_resumes_on_it(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "checkpoint_under_jax_0_12", tmp_path / "copy")
    whole = jp.Study.load(FORMAT_1 / "study_under_jax_0_12.npz")
    for replicates in (12, 16):
        with pytest.warns(jp.AnalysisWarning, match="under a newer JAX"):
            study = jp.simulate(whole.design, analysis, replicates, seed=1, batch_size=8, checkpoint=folder)
    np.testing.assert_allclose(study["rr"].value, whole["rr"].value, rtol=1e-10)
    assert not np.allclose(whole["rr"].value[:8], jp.Study.load(FORMAT_1 / "study.npz")["rr"].value)


def test_a_saved_set_of_studies_and_its_checkpoint(tmp_path):
    saved = jp.Studies.load(FORMAT_1 / "studies.npz")
    assert (list(saved), saved.varied) == ([(0.4,), (0.6,)], ("arms.A.hazard_ratio",))
    folder = shutil.copytree(FORMAT_1 / "checkpoint_of_scenarios", tmp_path / "copy")
    grid = jp.Design.from_toml(FORMAT_1 / "design.toml").grid({"arms.A.hazard_ratio": [0.4, 0.6]})
    for key, study in jp.simulate(grid, analysis, 16, seed=1, batch_size=8, checkpoint=folder).items():
        np.testing.assert_allclose(study["rr"].value[:8], saved[key]["rr"].value, rtol=1e-10)
    np.testing.assert_allclose(saved[0.4,]["rr"].value, jp.Study.load(FORMAT_1 / "study.npz")["rr"].value, rtol=1e-10)


def ranked(trial):
    means = jp.mean_difference(trial)
    return {"means": means, "test": jp.superiority(means, better="higher"), "ranks": jp.ranks(means, better="higher")}


def test_a_monitored_study_with_its_design_rule_and_checkpoint(tmp_path):
    saved, rule = jp.Study.load(FORMAT_1 / "monitored.npz"), jp.Monitoring.from_toml(FORMAT_1 / "rule.toml")
    assert saved.design == jp.Design.from_toml(FORMAT_1 / "continuous.toml")
    folder = shutil.copytree(FORMAT_1 / "checkpoint_of_looks", tmp_path / "copy")
    for checkpoint in (None, folder):
        with quietly():
            fresh = jp.simulate(saved.design, ranked, 8, seed=1, batch_size=8, monitoring=rule, checkpoint=checkpoint)
        for name in fresh.names:
            ours, theirs = (x.summary(name).select_dtypes("number") for x in (saved, fresh))
            if name == "ranks":  # The release that saved it had no flag for ranks after a stop.
                ours = ours.drop(columns=["flagged", "flagged_mcse"])
            np.testing.assert_allclose(ours, theirs[ours.columns], rtol=1e-9, atol=1e-12)


def primary(trial):
    hr = jp.hazard_ratio(trial)
    return {
        "hr": hr,
        "test": jp.superiority(hr, multiplicity="dunnett"),
        "own contrast": hr.pairwise(jp.contrasts.box_cox(0.5)),
        "ranks": jp.ranks(hr),
        "winner": jp.winner(hr),
        "versus best": hr.versus_best(),
        "subgroups": jp.subgroups(trial, "stratum", jp.hazard_ratio),
    }


SECOND = FORMAT_1 / "by_9c57a86"


def second_release(name):
    """The arguments of `simulate` behind each pair of a saved study and a checkpoint."""
    design = jp.Design.from_toml(SECOND / ("ends_short.toml" if name == "ends_short" else "design.toml"))
    rule = {"monitored": "rule.toml", "ends_short": "rule_not_reached.toml"}.get(name)
    return {
        "design": design.grid({"arms.A.hazard_ratio": [0.4, 1.0]}) if name == "grid" else design,
        "analysis": primary if name == "study" else jp.hazard_ratio,
        "monitoring": rule and jp.Monitoring.from_toml(SECOND / rule),
        "seed": 1,
        "batch_size": 8,
    }


@pytest.mark.parametrize("name", ["study", "grid", "monitored", "ends_short"])
@pytest.mark.slow
def test_what_9c57a86_wrote_opens_and_resumes(name, tmp_path):
    saved = (jp.Studies if name == "grid" else jp.Study).load(SECOND / f"{name}.npz")
    folder = shutil.copytree(SECOND / f"checkpoint_of_{name}", tmp_path / "copy")
    with quietly():
        resumed = jp.simulate(**second_release(name), replicates=16, checkpoint=folder)
    # The checkpoint holds 8 replicates and the saved study 16, so the other 8 are run here.
    for result in saved.names:
        ours, theirs = (x.summary(result).select_dtypes("number") for x in (saved, resumed))
        # That release's true hazard ratios were up to 0.62% off, and so were the figures that rest on them.
        kept = [column for column in ours if not any(word in column for word in ("truth", "bias", "coverage"))]
        np.testing.assert_allclose(ours[kept], theirs[kept], rtol=1e-9, atol=1e-12)
        if {"truth", "bias"} <= {*ours}:
            np.testing.assert_allclose(ours.truth + ours.bias, theirs.truth + theirs.bias, rtol=1e-9, atol=1e-12)
        for key in saved if name == "grid" else [None]:
            ours, theirs = ((x[key] if name == "grid" else x).replicates(result) for x in (saved, resumed))
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-12)
    if name == "ends_short":
        assert (saved["monitoring"].events[saved["monitoring"].look == 3] < 300).any()


def combined(trial):
    both = jp.combine({"rr": jp.relative_risk(trial, [3, 6]), "rmst": jp.restricted_mean_difference(trial, 6)})
    return {"both": {"estimate": both, "test": jp.superiority(both, better="higher", multiplicity="holm")}}


def test_a_saved_study_of_combined_and_nested_results():
    saved = jp.Study.load(FORMAT_1 / "combined.npz")
    fresh = jp.simulate(saved.design, combined, 8, seed=1)
    assert saved.names == ("both.estimate", "both.test")
    for name in saved.names:
        ours, theirs = (x.summary(name).select_dtypes("number") for x in (saved, fresh))
        np.testing.assert_allclose(ours, theirs[ours.columns], rtol=1e-9, atol=1e-12)


POCOCK = {"futility": jp.spending.pocock, "power": 0.8}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fractions", {"events": [40, 80, 200], "fractions": [0.6, 0.8, 1], "per": "trial", **POCOCK}),
        ("dates", {"dates": [3, 8, 20], "efficacy": jp.spending.pocock, **POCOCK}),
    ],
)
def test_a_rule_whose_boundaries_have_changed_resumes_with_the_decisions_of_9c57a86(name, options, tmp_path):
    saved, folder = (
        jp.Study.load(SECOND / f"{name}.npz"),
        shutil.copytree(SECOND / f"checkpoint_of_{name}", tmp_path / "copy"),
    )
    with quietly():
        resumed = jp.simulate(
            saved.design, None, 600, 1, monitoring=jp.Monitoring(jp.log_rank, **options), checkpoint=folder
        )
    for field in ("decision", "look", "statistics", "dates"):
        np.testing.assert_allclose(
            getattr(resumed["monitoring"], field), getattr(saved["monitoring"], field), atol=1e-9
        )
    assert "An earlier release began this checkpoint" in resumed.notes[0]


def selecting():
    rule = jp.Monitoring(jp.log_rank, events=[40, 200], per="trial", decide=jp.rules.keep_best([1]))
    return {"design": jp.Study.load(SECOND / "dates.npz").design, "analysis": None, "seed": 1, "monitoring": rule}


@pytest.mark.slow
def test_a_checkpoint_of_a_rule_with_decide_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "checkpoint_of_decide", tmp_path / "copy")
    with quietly():
        resumed, fresh = (jp.simulate(**selecting(), replicates=12, checkpoint=each) for each in (folder, None))
    assert resumed.replicates().decision.tolist() == fresh.replicates().decision.tolist()
    assert resumed.notes == fresh.notes
