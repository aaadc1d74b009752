import json

import numpy as np
import pytest

from jaxplat.cli.main import main
from jaxplat.studies.benchmark.machine import largest_difference


@pytest.mark.slow
def test_the_command_reports_a_case_and_writes_its_files(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(["benchmark", "--cases", "two-arms", "--seconds", "0.01", "--json", "b.json", "--trace", "trace"]) == 0
    first = json.loads((tmp_path / "b.json").read_text())["timings"][0]
    assert (first["device"], first["case"], first["replicates"]) == ("cpu", "two-arms", 64)
    assert f"{round(first['replicates_per_second'])}" in capsys.readouterr().out
    assert list(tmp_path.glob("trace/cpu-two-arms/**/*.xplane.pb"))


def test_devices_differ_where_only_one_has_a_number():
    reference = np.array([np.nan, np.inf, 0.5, 8.0])
    assert largest_difference(reference, reference) == 0
    assert largest_difference(np.array([np.nan, np.inf, 0.5, 10.0]), reference) == 0.25
    assert largest_difference(np.array([0.0, np.inf, 0.5, 8.0]), reference) == np.inf
