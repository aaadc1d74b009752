"""What each release computed, offered and accepted, this one does too."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxplat as jp
from jaxplat.cli.main import parser
from tests.released import cases, cases_of_9c57a86
from tests.trials_for_tests import quietly

HERE = Path(__file__).parent
RECORDED = {"results.npz": cases.CASES, "results_of_9c57a86.npz": cases_of_9c57a86.CASES}
INTERFACES = pytest.mark.parametrize("file", ["interface.json", "interface_of_9c57a86.json"])
# The first release stopped this at the value for equal arms. tests/faults has the true one.
CORRECTED = ("inference/likelihood ratio/smallest_margin",)
# Its planned power held the standard error fixed. tests/planning checks today's against binomial counts.
CORRECTED += (
    *(f"plans/{name}/0/test/power" for name in ("plain", "event-driven", "waning", "competing")),
    "plans/size",
)
# These planned figures had the error of the releases' quadrature, which was largest for a hazard ratio, at 0.35%.
ROUGH = ("plans/event-driven/", "plans/waning/1", "plans/tests/", "plans/rule/")


@pytest.mark.parametrize(
    ("file", "case"),
    [pytest.param(file, case, id=f"{file}-{case.__name__}") for file, each in RECORDED.items() for case in each],
)
@pytest.mark.slow
def test_the_recorded_results_hold(file, case):
    with quietly():
        found = cases.figures(case(), case.__name__)
    with np.load(HERE / file) as recorded:
        corrected = CORRECTED if file == "results.npz" else ()
        names = [name for name in recorded.files if name.startswith(f"{case.__name__}/") and name not in corrected]
        assert names
        for name in names:
            error = 0.005 * np.abs(recorded[name]).max() if name.startswith(ROUGH) else 1e-12
            np.testing.assert_allclose(found[name], recorded[name], rtol=1e-9, atol=error, err_msg=name)


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, re.sub(r" at 0x\w+", "", repr(p.default))] for p in listed]


@INTERFACES
def test_every_released_name_takes_its_released_arguments(file):
    import jaxplat.paper  # noqa: F401

    for path, released in json.loads((HERE / file).read_text())["names"].items():
        found = jp
        for name in path.split("."):
            found = getattr(found, name) if hasattr(found, name) else found.__dataclass_fields__[name]
        if released is not None:
            required = {name for name, _, default in released if default == repr(inspect.Parameter.empty)}
            now = [
                [name, kind, repr(inspect.Parameter.empty) if name in required else x]
                for name, kind, x in parameters(found)
            ]
            assert [p for p in now if p in released] == released, path
            assert all(kind != "POSITIONAL_OR_KEYWORD" for *_, kind, _ in (p for p in now if p not in released)), path


@INTERFACES
def test_every_released_option_keeps_its_default(file):
    commands = next(action.choices for action in parser()._actions if action.choices)
    for command, options in json.loads((HERE / file).read_text())["options"].items():
        now = {flag: action.default for action in commands[command]._actions for flag in action.option_strings}
        assert {flag: now[flag] for flag in options} == options


def test_every_released_flag_keeps_its_value():
    for name, value in json.loads((HERE / "interface_of_9c57a86.json").read_text())["flags"].items():
        assert jp.Flag[name] == value
