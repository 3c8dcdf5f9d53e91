import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


def test_each_floor_imports_only_from_those_below():
    done = python("from importlinter.cli import lint_imports; exit(lint_imports(no_cache=True))")
    assert done.returncode == 0, done.stdout + done.stderr


def test_importing_firmext_loads_no_heavy_library():
    loaded = set(python("import sys, firmext; print(*sys.modules)").stdout.split())
    assert "firmext.data" in loaded
    assert not loaded & {"matplotlib", "jinja2", "joblib", "scipy.stats", "msgspec"}
