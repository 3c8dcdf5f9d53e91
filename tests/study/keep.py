"""Keep a saved result of each model's demo, with its tables, for later versions to open.

    python -m tests.study.keep [MODEL ...]

Run it for each new model, and at a release that changes what a result holds. The files carry the
version in their names, so those of earlier releases stay as they are.
"""

import json
import sys
import tempfile
from pathlib import Path

import firmext as fx
from firmext.errors import silenced
from firmext.models.registry import MODELS
from firmext.study.demo import write_demo
from firmext.study.plan import read_study

SAVED = Path(__file__).parent / "saved"


def plain_tables(result):
    """Each table as its row labels and its columns, in a form that JSON can hold."""
    return {
        name: {
            "rows": list(map(str, table.index)),
            "columns": {
                str(label): json.loads(column.to_json(orient="values", double_precision=12))
                for label, column in table.items()
            },
        }
        for name, table in result.tables().items()
    }


def keep(model):
    with tempfile.TemporaryDirectory() as folder, silenced():
        study = read_study(write_demo(model, Path(folder)))
        result = study.step.fit(study.panel)
    stem = f"{model}-{fx.__version__}"
    fx.save(result, file := SAVED / f"{stem}.fxr")
    lines = (
        f"{json.dumps(name)}: {json.dumps(each)}" for name, each in plain_tables(result).items()
    )
    (SAVED / f"{stem}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"{file.name}: {file.stat().st_size:,} bytes")


if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        keep(name)
