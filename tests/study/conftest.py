from types import SimpleNamespace

import pytest

from firmext.models import registry
from firmext.records import Record
from tests.study import toy


@pytest.fixture(autouse=True)
def _register_the_toy(monkeypatch):
    entry = SimpleNamespace(
        model=toy.Means, demo=toy.demo, economy=toy.MeansEconomy, package="firmext"
    )
    monkeypatch.setitem(registry.MODELS, "Means", entry)
    monkeypatch.setitem(
        registry.MODELS, "Plain", SimpleNamespace(**vars(entry) | {"economy": None})
    )
    for kind in (toy.MeansResult, toy.MeansEconomy):
        monkeypatch.setitem(Record.kinds, kind.__name__, kind)
