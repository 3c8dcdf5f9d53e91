"""Arguments of a study file that are tables, arrays or tables of column names."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Annotated

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext.dynamic import Transition
from firmext.estimation.model import Model
from firmext.models import registry
from firmext.records import ArrayInput, Record
from firmext.study.plan import read_study

FILES = {
    "plants.csv": "industry,year,sales,wages\n01,1,2,3\n11,1,3,4\n",
    "use.csv": "Use table\ncountry;input;value\nUSA;01;1,5\nUSA;11;11\nJPN;01;3\n",
    "two.csv": "0.5,0.5\n\n0,1\n",
    "three.csv": "1;0;0\n0;0,5;0,5\n0;0;1\n",
    "vector.csv": "1\n2\n",
    "header.csv": "a,b\n1,2\n",
    "ragged.csv": "1,2\n3\n",
    "empty.csv": "\n",
}


class Chain(Record):
    matrix: ArrayInput


class Walk(Record):
    sd: float = 1.0


class Declared(Record):
    payoff: str
    states: Mapping[str, Chain | Walk]


class Everything(Model):
    def __init__(
        self,
        panel: fx.Panel,
        *,
        use: pd.DataFrame | None = None,
        labels: Annotated[str | Sequence[str], "no columns"] = (),
        inputs: Mapping[str, str] | None = None,
        payoffs: Mapping[str, ArrayInput] | None = None,
        transitions: Sequence[Transition | ArrayInput | None] = (),
        economy: Declared | None = None,
        sources: Annotated[Mapping[str, str | fx.Result], "no columns"] | None = None,
    ) -> None: ...

    def fit(self): ...


@pytest.fixture
def read(tmp_path, monkeypatch):
    entry = SimpleNamespace(model=Everything, economy=None)
    monkeypatch.setitem(registry.MODELS, "Everything", entry)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    np.save(tmp_path / "pickled.npy", np.array([{}]))

    def read(key, value):
        data = 'data = {path = "plants.csv", entity = "industry", time = "year"}'
        text = f'model = "Everything"\n{data}\n[columns]\n{key} = {value}'
        (tmp_path / "study.toml").write_text(text)
        return read_study(tmp_path / "study.toml").step.arguments[key]

    return read


def test_a_table_is_read_from_a_path_and_keeps_the_panels_codes(read):
    assert len(read("use", '"use.csv"')) == 3
    chosen = read("use", '{path = "use.csv", where = {country = "USA"}}')
    assert chosen.to_numpy().tolist() == [["USA", "01", 1.5], ["USA", "11", 11]]


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet"])
def test_a_table_may_be_in_any_format(read, tmp_path, suffix):
    table = pd.DataFrame({"input": ["01", "11"], "value": [1.5, 11]})
    file = tmp_path / f"use.{suffix}"
    if suffix == "dta":
        table.to_stata(file, write_index=False)
    else:
        (table.to_excel if suffix == "xlsx" else table.to_parquet)(file, index=False)
    assert read("use", f'"{file.name}"').to_dict("list") == table.to_dict("list")


def test_arrays_come_from_lists_and_files_at_any_depth(read):
    payoffs = read("payoffs", '{a = [[1, 2], [3, 4]], b = [[0, 0], "vector.csv"], c = "two.csv"}')
    expected = {"a": [[1, 2], [3, 4]], "b": [[0, 0], [1, 2]], "c": [[0.5, 0.5], [0, 1]]}
    assert {name: each.tolist() for name, each in payoffs.items()} == expected
    factors, ends = read("transitions", '[["two.csv", "three.csv"], false]')
    assert [each.sum(axis=1).tolist() for each in factors] == [[1, 1], [1, 1, 1]]
    assert ends is None


def test_an_object_is_declared_by_a_table_of_its_keywords(read):
    states = '{a = {kind = "Chain", matrix = "two.csv"}, b = {kind = "Walk", sd = 2}}'
    economy = read("economy", f'{{payoff = "a + b", states = {states}}}')
    assert (economy.payoff, economy.states["b"].sd) == ("a + b", 2)
    assert economy.states["a"].matrix.tolist() == [[0.5, 0.5], [0, 1]]


def test_an_earlier_step_may_stand_inside_a_table(read):
    sources = read("sources", '{a = "sales", b = {model = "Means", columns = {of = ["wages"]}}}')
    assert (sources["a"], sources["b"].model) == ("sales", "Means")


def test_a_table_of_column_names_is_passed_on(read):
    assert read("inputs", '{"log(sales)" = "wages"}') == {"log(sales)": "wages"}
    assert read("labels", '["no column"]') == ["no column"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("inputs", '{"log(sale)" = "wages"}', "inputs: The data have no column 'sale'"),
        ("inputs", '{sales = "wage"}', "Did you mean 'wages'"),
        ("labels", "1", "labels must be text in quotes or a list"),
        ("use", "1", "must be a file's path"),
        ("use", '{path = "use.csv", were = {}}', "Did you mean 'where'"),
        ("use", '"absent.csv"', "absent.csv: Cannot read"),
        ("payoffs", "{a = true}", "nested lists of numbers"),
        ("payoffs", "{a = [1, true]}", "An array holds numbers"),
        ("payoffs", "{a = [[1, 2], [3]]}", "rows differ in length"),
        ("payoffs", '{a = "header.csv"}', "Row 1 has 'a', which is no number"),
        ("payoffs", '{a = "ragged.csv"}', "Row 2, .* has 1 cells"),
        ("payoffs", '{a = "empty.csv"}', "holds no numbers"),
        ("payoffs", '{a = "pickled.npy"}', "pickled.npy: .*text"),
        ("economy", '{payoff = "a"}', "economy: The key 'states' is missing"),
        ("economy", '{payoff = "a", states = {a = {sd = 1}}}', "a: The key 'kind' is missing"),
        ("economy", '{payoff = "a", states = {a = {kind = "walk"}}}', "Did you mean 'Walk'"),
        (
            "economy",
            '{payoff = "a", states = {a = {kind = "Walk", sd = "1"}}}',
            "sd must be a number",
        ),
        ("transitions", "[true]", "must be a list"),
    ],
)
def test_a_faulty_argument_is_refused(read, key, value, message):
    with pytest.raises(fx.FirmextError, match=message):
        read(key, value)
