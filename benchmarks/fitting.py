"""Laws from 100,000 lifetimes in a CSV file, beside lifelines where it is installed.

Times are CPU seconds of the whole process. The last column is the largest relative difference of the estimates.
"""

import json
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.measuring import MARKOVREL, show, whole_process

ROWS = 100_000
_LIFELINES = """
import sys, lifelines, pandas
table, fitter = pandas.read_csv(sys.argv[1]), lifelines.WeibullFitter()
if "left" in table:
    fitter.fit_interval_censoring(table["left"], table["right"].fillna(float("inf")))
else:
    fitter.fit(table["hours"], table["failed"], entry=table.get("entry"))
print(fitter.rho_, fitter.lambda_)
"""


def _tables() -> dict[str, dict[str, np.ndarray]]:
    random = np.random.default_rng(1)
    lives = 5000 * random.weibull(1.6, 2 * ROWS) + 0.01
    entries = random.uniform(0, 2000, 2 * ROWS)
    ends = entries + random.uniform(100, 8000, 2 * ROWS)
    censored = {"hours": np.minimum(lives, ends), "failed": lives < ends}
    has_entered = lives > entries + 0.01
    periods = random.uniform(300, 700, 2 * ROWS)  # each unit is inspected at its own interval
    lefts = np.minimum(lives, ends) // periods * periods
    return {
        "survivors": censored,
        "late entry": {name: column[has_entered] for name, column in (censored | {"entry": entries}).items()},
        "intervals": {"left": lefts + 0.01, "right": np.where(lives < lefts + periods, lefts + periods, np.nan)},
    }


def run() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "lives.csv")
        for name, columns in _tables().items():
            lines = (",".join(f"{cell:.2f}" for cell in row) for row in np.column_stack([*columns.values()])[:ROWS])
            path.write_text("\n".join([",".join(columns), *lines]).replace("nan", "").replace(".00", ""))
            command = [*MARKOVREL, "fit", path, "--format", "json"]
            weibull = whole_process([*command, "--law", "weibull"])
            row = [name, weibull.cpu_seconds, whole_process(command).cpu_seconds]
            if find_spec("lifelines"):
                peer = whole_process([sys.executable, "-c", _LIFELINES, path])
                ours = np.array([own["value"] for own in json.loads(weibull.output)["parameters"].values()])
                row += [peer.cpu_seconds, float(np.abs(np.array(peer.output.split(), float) / ours - 1).max())]
            rows.append(row)
    show("Lifetimes", ["data", "Weibull", "all four laws", "lifelines, Weibull", "difference"][: len(rows[0])], rows)
