"""Keep a saved result of each model's demo, with its tables, for later versions to open.

    python -m tests.study.keep [MODEL ...]

It also lists the fields of every kind of record, since the demos do not make them all.
Run it for each new model, and at a release that changes what a result holds. The files carry the
version in their names, so those of earlier releases stay as they are.
"""

import dataclasses
import json
import sys
import tempfile
from pathlib import Path

import firmext as fx
from firmext.errors import silenced
from firmext.models.registry import MODELS, import_all
from firmext.records import Record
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


def fields_by_kind():
    """For each kind of record that load can build, whether each of its fields must be given."""
    import_all()
    return {
        name: {
            field.name: field.default is field.default_factory is dataclasses.MISSING
            for field in dataclasses.fields(kind)
        }
        for name, kind in sorted(Record.kinds.items())
        if kind.__module__.startswith("firmext.")
    }


def write_json(stem, content):
    """Write a mapping with a key a line."""
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in content.items())
    (SAVED / f"{stem}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def keep(model):
    with tempfile.TemporaryDirectory() as folder, silenced():
        study = read_study(write_demo(model, Path(folder)))
        result = study.step.fit(study.panel)
    stem = f"{model}-{fx.__version__}"
    fx.save(result, file := SAVED / f"{stem}.fxr")
    write_json(stem, plain_tables(result))
    print(f"{file.name}: {file.stat().st_size:,} bytes")


if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        keep(name)
    write_json(f"fields-{fx.__version__}", {k: list(v) for k, v in fields_by_kind().items()})
