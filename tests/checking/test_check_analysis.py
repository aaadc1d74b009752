"""`check_analysis` fails what is wrong. That it passes every built-in estimand is in tests/table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplat as jp
from jaxplat.cli.main import main
from tests.designs_for_tests import binary

DESIGN = binary({"A": 0.7, "B": 1.0}, risk=0.3, per_arm=500)
DIFFERENCE = jp.Quantity("difference", null=0.0, better="lower")


def with_its_derivative_times(factor):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], factor * dx[0]))

    def difference(arm):
        active, control = arm.standardize(lambda P: P.mean("event"))
        return same(active - control)

    def analysis(trial):
        estimate = jp.compare(trial, difference, quantity=DIFFERENCE, check=False)
        return {"estimate": estimate, "test": jp.superiority(estimate)}

    return analysis


def failures(checks):
    frame = checks.to_frame()
    return frame[~frame.passed.fillna(True)].set_index("check")


def test_a_sound_analysis_passes_every_check():
    checks = jp.check_analysis(DESIGN, with_its_derivative_times(1.0))
    frame = checks.to_frame()
    assert checks.passed
    assert list(frame)[:5] == ["check", "result", "found", "allowed", "passed"]
    assert set(frame.check[frame.passed.notna()]) == {"replicate", "standard error", "coverage", "size", "plan"}


def test_a_derivative_that_is_a_quarter_too_small_fails():
    with pytest.warns(jp.AnalysisWarning):
        checks = jp.check_analysis(DESIGN, with_its_derivative_times(0.75))
    failed = failures(checks)
    assert not checks.passed
    assert {"standard error", "coverage", "size"} <= set(failed.index)
    assert failed.found["standard error"] == pytest.approx(0.25, abs=0.04)
    assert "derivative that is wrong" in failed.note["standard error"]


def test_an_interval_that_covers_90_percent_fails():
    with pytest.warns(jp.AnalysisWarning):
        failed = failures(jp.check_analysis(DESIGN, with_its_derivative_times(1.645 / 1.96)))
    assert failed.found["coverage"] == pytest.approx(0.05, abs=0.02)


def test_a_biased_interval_fails_though_its_standard_error_is_right():
    """An interval that is off centre by 0.65 standard errors covers 90%."""
    std_error = np.sqrt(np.array([0.21 * 0.79 + 0.21, 0.42]) / 500)
    with pytest.warns(jp.AnalysisWarning, match="biased"):
        checks = jp.check_analysis(DESIGN, jp.risk_difference, truth=np.array([-0.09, 0]) + 0.65 * std_error)
    assert list(failures(checks).index) == ["coverage"]
    assert failures(checks).found["coverage"] == pytest.approx(0.05, abs=0.02)


def test_an_analysis_that_depends_on_the_order_of_rows_fails():
    with pytest.warns(jp.AnalysisWarning, match="order of the rows"):
        checks = jp.check_analysis(DESIGN, lambda trial: jnp.mean(trial.measure()["event"][:100]), replicates=100)
    assert list(failures(checks).index) == ["replicate"]


def test_a_route_that_does_not_apply_is_skipped_with_the_reason():
    checks = jp.check_analysis(binary({"A": 0.7}, risk=0.3), with_its_derivative_times(1.0), replicates=100)
    (skipped,) = checks.to_frame().query("passed.isna()").itertuples()
    assert (skipped.check, checks.passed) == ("size", True)
    assert "None of its null hypotheses is true" in skipped.note


def test_too_few_replicates_are_refused():
    with pytest.raises(jp.InputError, match="replicates"):
        jp.check_analysis(DESIGN, jp.relative_risk, replicates=20)


def test_the_command_exits_with_1_on_a_failure(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    DESIGN.to_toml(tmp_path / "design.toml")
    command = ["check", str(tmp_path / "design.toml"), "--replicates", "500"]
    assert main([*command, "--report", str(tmp_path / "checks.html")]) == 0
    assert "passed" in capsys.readouterr().out
    assert "standard error" in (tmp_path / "checks.html").read_text()
    assert main([*command, "--truth", "0.5", "1"]) == 1
    assert "FAILED" in capsys.readouterr().out
