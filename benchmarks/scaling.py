"""Large trials, long curves, large files and the start of the command."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import jaxplat as jp

from .analysis import ROLES, TIMES, trial_frame, with_jaxplat
from .timing import in_fresh_process, medians, show

_IMPORTS = "import numpy as np\nfrom benchmarks.analysis import *\n"
_COLUMNS = "--time time --event event --arm arm --control placebo --window window --covariates stratum --times 3 6"


def run() -> None:
    seconds = []
    for factor in (10, 100):
        with tempfile.NamedTemporaryFile() as file:  # Drawn here, so that the peak is that of the analysis alone.
            trial_frame(1, factor).to_parquet(file.name)
            code = f"frame = pd.read_parquet({file.name!r})\nprint(*medians(lambda: with_jaxplat(frame)))"
            (time,), peak = in_fresh_process(_IMPORTS + code)
        seconds.append(float(time))
        show(f"{40_400 * factor:,} rows", f"{1e3 * seconds[-1]:.0f} ms, peak {peak:.2f} GB")
    show("growth in time", f"{seconds[1] / seconds[0]:.1f} times")
    setup = "trial, times = jp.Trial.from_frame(trial_frame(), **ROLES), np.linspace(1, 15, 200)\n"
    (time,), peak = in_fresh_process(f"{_IMPORTS}{setup}print(*medians(lambda: jp.relative_risk(trial, times)))")
    show("10 arms at 200 times", f"{1e3 * float(time):.0f} ms, peak {peak:.2f} GB")


def files() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder) / "small.csv", Path(folder) / "large.csv"
        trial_frame().to_csv(small, index=False)
        trial_frame(factor=25).to_csv(large, index=False)
        ours, plain = medians(
            lambda: jp.relative_risk(jp.read_trial(large, **ROLES), TIMES),
            lambda: with_jaxplat(pd.read_csv(large)),
            rounds=9,
        )
        show("1,010,000 rows: pandas.read_csv and the analysis", f"{plain:.2f} s")
        show("1,010,000 rows: read_trial and the analysis", f"{ours:.2f} s, {ours / plain:.2f} times that")

        def python(*arguments: str) -> None:
            subprocess.run(
                [sys.executable, *arguments],
                env={**os.environ, "XDG_CACHE_HOME": folder},
                stdout=subprocess.DEVNULL,
                check=True,
            )

        command, imports = medians(
            lambda: python("-m", "jaxplat", "analyze", str(small), *_COLUMNS.split()),
            lambda: python("-c", "import jax, pandas"),
            rounds=9,
        )
        show('python -c "import jax, pandas"', f"{imports:.2f} s")
        show("a repeated jaxplat analyze of 40,400 rows", f"{command:.2f} s, {command / imports:.2f} times that")
