import numpy as np
import pytest

import jaxplat as jp
from tests.trials_for_tests import as_trial


def test_a_report_says_what_was_done_and_keeps_text_as_text(frame, tmp_path):
    trial = as_trial(frame.replace({"arm": {"A": "<script>$x$"}}))
    rr = jp.relative_risk(trial, 10)
    results = {
        "<b>Risks</b>": rr,
        "Test": jp.superiority(rr, 0.9, multiplicity="holm"),
        "Counts": jp.event_counts(trial, 10),
    }
    jp.write_report(tmp_path / "report.html", results, trial=trial, title="A & B")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert page.index("A &amp; B") < page.index("&lt;b&gt;Risks") < page.index("<h2>Test") < page.index("<h2>Counts")
    for said in ("Kaplan-Meier", "within strata of stratum", "below 0.9", "Holm"):
        assert said in page
    assert page.count("Kaplan-Meier") == 1
    assert not any(word in page for word in ("Cox", "Dunnett", "noninferior", "weighted"))
    with pytest.raises(jp.InputError, match="'Values' is a ndarray"):
        jp.write_report(tmp_path / "report.html", {"Values": np.ones(2)})
    assert (tmp_path / "report.html").read_text() == page
