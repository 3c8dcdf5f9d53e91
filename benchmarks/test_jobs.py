"""Whole jobs, as users wait for them: from the file to the report, with every band's 200 draws.

Each is a model's demo, run once as a command, so time and memory include Python's start.
Ten times the size is ten copies of its plants, each with ids of its own.
"""

import os
import subprocess
import sys
import tomllib

import pandas as pd
import pytest

from benchmarks import scoreboard
from firmext.models.registry import MODELS

_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
#: A child's peak memory starts at its parent's, so a small process stands between it and pytest.
_MEASURED = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@pytest.mark.parametrize("copies", [1, 10])
@pytest.mark.parametrize(
    "model", ["Turnover", "TradeCosts", "ExportEntry", "ImportExport", "SunkCostExport"]
)
def test_from_the_file_to_the_report(tmp_path, model, copies):
    tables, text = MODELS[model].demo()
    study = tomllib.loads(text)
    path, entity = study["data"]["path"], study["data"]["entity"]
    rows, ids = tables[path], tables[path][entity]
    tables[path] = pd.concat(rows.assign(**{entity: ids * copies + k}) for k in range(copies))
    for name, table in tables.items():
        table.to_csv(tmp_path / name, index=False)
    if candidates := study["fit"].get("potential_entrants"):
        text = text.replace(f"entrants = {candidates}", f"entrants = {candidates * copies}")
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")

    command = [sys.executable, "-m", "firmext", "run", tmp_path / "study.toml", "--out", tmp_path]
    alone = os.environ | dict.fromkeys(("FIRMEXT_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    printed = subprocess.check_output([sys.executable, "-c", _MEASURED, *command], env=alone)
    seconds, memory = map(float, printed.split())
    workload = f"`{model}`, {len(tables[path]):,} rows, {len(study['counterfactual'])} experiments"
    row = scoreboard.Row(workload, seconds, {}, {}, memory * _RSS_UNIT, None, None)
    scoreboard.TABLES["Whole jobs"].append(row)
