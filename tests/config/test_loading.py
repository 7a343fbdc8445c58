import json

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import opcap
from opcap.config import yaml_reader
from opcap.config.load import load_config
from opcap.config.overrides import parse_assignments
from opcap.config.schema import schema
from opcap.config.yaml_reader import Unreadable, read_yaml
from opcap.execution import limits
from tests.support import ROOT, cell

GOOD = """\
cells:
  NO:
    frequency: {family: Negative Binomial, rate: 1_000, size: 2}
    severity: &size {family: LogNormal, mu: 2.5e0, sigma: 1}
  010:
    frequency: {family: poisson, rate: 1e1}
    severity: {<<: *size, sigma: 2}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *assignments, encoding="utf-8"):
        (tmp_path / "bank.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "bank.yaml", {"--set": parse_assignments(assignments)}).settings

    return load


def faults(load, *arguments):
    with pytest.raises(opcap.ConfigError) as caught:
        load(*arguments)
    return str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_config_as_people_write_it(load, encoding, line_end):
    cells = load(GOOD.replace("\n", line_end), encoding=encoding).cells
    assert list(cells) == ["NO", "010"]
    assert (cells["NO"].frequency.law.family, cells["NO"].frequency.law.fixed["rate"]) == ("negative_binomial", 1000)
    assert cells["010"].severity.law.fixed == {"mu": 2.5, "sigma": 2}


def test_every_fault_is_reported_at_once_with_its_line_and_a_cure(load):
    text = (
        GOOD.replace("size: 2", "sise: 2").replace("1e1", "-3")
        + "capitl: {}\nseed: 1\nseed: 2\ninsurance: {cap: 20%}\n"
    )
    lines = faults(load, text).splitlines()[1:]
    expected = [
        ("line 3: cells.NO.frequency.sise", "Did you mean 'size'"),
        ("line 6: cells.010.frequency.rate", "0 or more"),
        ("line 8: capitl", "Did you mean 'capital'"),
        ("line 10: seed", "already given on line 9"),
        ("line 11: insurance.cap", "a number is needed"),
    ]
    assert len(lines) == len(expected)
    assert all(
        "bank.yaml" in line and place in line and cure in line
        for line, (place, cure) in zip(lines, expected, strict=True)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cells:\n\ta: 1\n", "line 2: YAML does not allow a tab"),
        ("seed: 1\nname:\xa0a\ncurrency: b\n", "line 2: there is a no-break space"),
        ("version: 2\n", "reads configs of version 1, not 2"),
        ("cells: {a: [}\n", "line 1: this is not valid YAML"),
        ("", "nothing to work on"),
        ("date,amount\n2020,5\n", "opcap init"),
        (GOOD + "---\nseed: 2\n", "line 9: a second YAML document"),
        ("seed: !!python/name:os.system x\n", "tag"),
        ("a: &a [*a]\n", "refers to no anchor"),
        ("a: " + "[" * 100 + "]" * 100, "nested over"),
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)),
            "expands to over",
        ),
        (GOOD.replace("1e1", "1e12"), "over the limit"),
        (GOOD.replace("1e1", ".nan"), "finite"),
        (GOOD.replace("1e1", "true"), "number"),
        (GOOD.replace("poisson", "poison"), "Did you mean 'poisson'"),
        (GOOD.replace("sigma: 2", "sigma: {prior: {mean: 1, probabilty: 1}}"), "Did you mean 'probability'"),
        (GOOD.replace("sigma: 2", "sigma: {prior: {mean: 1}}"), "do not make a prior"),
        (GOOD.replace(", sigma: 1", ""), "line 4: cells.NO.severity: sigma is left open"),
        (
            GOOD + "capital: {level: 99.9}\n",
            "line 8: capital.level: this is a share of 1, not a percentage. Did you mean 0.999?",
        ),
        ("basel: {business_indicator: 1, annual_losses: [3,500,000]}", "comma before 000"),
        ("basel: {business_indicator: 1, annual_losses: [3,500,250, 4,200,125]}", "comma before 500"),
        (GOOD + "insurance: {policies: {p: {cells: NO, limit: 250,500}}}\n", "line 8: the comma before 500"),
        (GOOD + "insurance: {policies: {p: {cells: NO, limit: 250.000}}}\n", "Write 250000"),
        (GOOD + "capital: {simulation: {years: 1e12}}\n", "less than or equal"),
        (GOOD + "capital: {uncertainty: posterier}\n", "Did you mean 'posterior'"),
        (GOOD + "insurance: {policies: {p: {cells: NO, limt: 5}}}\n", "Did you mean 'limit'"),
        (GOOD + "insurance: {policies: {p: {cells: [NO, 0100]}}}\n", "no cell '0100'. Did you mean '010'"),
        (GOOD + "dependence: {model: counts, copula: {family: gumbel, theta: 2, df: 4}}\n", "only a t copula has"),
        (GOOD + "dependence: {model: independent, groups: [[NO], [NO, 010]]}\n", "listed twice"),
        (GOOD + "stress: {s: {add_losses: [{cell: NO, amount: 5}]}}\n", "has no rows"),
        (GOOD + "split_by: [unit]\n", "the config has none"),
        ("currency: USD\nbasel: {business_indicator: 5e9}\n", "eur_rate"),
    ],
)
def test_a_fault_names_its_cure(load, text, words):
    assert words in faults(load, text)


def test_a_tight_list_and_three_decimals_are_no_separators(load):
    settings = load(GOOD.replace("2.5e0", "2.500") + "basel: {gross_income: [100,120,110]}")
    assert (settings.basel.gross_income, settings.cells["NO"].severity.law.fixed["mu"]) == ((100, 120, 110), 2.5)


def test_set_changes_one_place_even_where_an_anchor_is_shared(load):
    shared = GOOD.replace("{<<: *size, sigma: 2}", "*size")
    settings = load(shared, "cells.010.severity.sigma=3", "capital.simulation.years=1e4", "cells.NO.multiplier=1.5")
    assert [own.severity.law.fixed["sigma"] for own in settings.cells.values()] == [1, 3]
    assert (settings.capital.simulation.years, settings.cells["NO"].multiplier) == (10_000, 1.5)


def test_set_reaches_into_short_forms_lists_and_dotted_names():
    config = {"losses": {"period": [2016, 2025]}, "cells": {"a.b": {"match": "rest", "severity": "lognormal"}}}
    settings = load_config(
        config, {"--set": {"cells.a.b.severity.mu": 3, "losses.period.1": 2020}}, has_frame=True
    ).settings
    assert (settings.cells["a.b"].severity.law.fixed, settings.losses.period) == ({"mu": 3}, (2016, 2020))


@pytest.mark.parametrize(
    ("assignment", "words"),
    [("capital.levl=0.9", "--set: capital.levl"), ("seed", "KEY=VALUE"), ("seed=[", "--set seed=[")],
)
def test_a_fault_in_set_is_laid_at_its_door(load, assignment, words):
    assert words in faults(load, GOOD, assignment)


scalars = st.one_of(
    st.integers(-(10**20), 10**20),
    st.floats(allow_nan=False, allow_infinity=False),
    st.booleans(),
    st.none(),
    st.text("abN O:#'é"),
)
trees = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("abNO", min_size=1), inner, max_size=3),
    max_leaves=12,
)


@given(trees, st.booleans())
def test_what_pyyaml_writes_is_read_back(tree, flow):
    assert read_yaml(yaml.safe_dump({"key": tree}, default_flow_style=flow)).data == {"key": tree}


@given(st.text("a1 :-[]{},&*<\n\t'\"#!|?", max_size=30))
def test_any_text_is_read_or_refused_with_a_line(text):
    try:
        read_yaml(text)
    except Unreadable as error:
        assert 1 <= error.line <= text.count("\n") + 1


@given(
    st.sampled_from(
        [
            "cells.a",
            "cells.a.severity",
            "cells.a.severity.mu",
            "cells.a.frequency.family",
            "cells.a.scenarios",
            "dependence",
            "dependence.copula",
            "stress.s",
            "basel.gross_income",
            "losses",
        ]
    ),
    trees,
)
def test_any_value_anywhere_is_accepted_or_is_a_config_error(key, value):
    try:
        settings = load_config({"cells": {"a": cell(1, mu=0, sigma=1)}}, {"--set": {key: value}}).settings
    except opcap.ConfigError as error:
        assert key.split(".")[0] in str(error)
    else:
        assert "a" in settings.cells


def test_the_shipped_schema_is_current_and_judges_the_sample_configs():
    shipped = json.loads((ROOT / "opcap/config/schema.json").read_text())
    assert set(shipped["$defs"]) == set(schema()["$defs"]), "run `make schema`"
    for name, own in schema()["$defs"].items():
        assert list(own.get("properties", ())) == list(shipped["$defs"][name].get("properties", ())), (
            "run `make schema`"
        )
    for path in (ROOT / "configs").glob("*.yaml"):
        jsonschema.validate(read_yaml(path.read_text()).data, shipped)
    for wrong in (
        {"capitl": {}},
        {"capital": {"level": 2}},
        {"cells": {"a": {"severity": {"family": "gpd", "zeta": 1}}}},
    ):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(wrong, shipped)


def test_a_config_past_the_limit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(limits, "CONFIG_VALUES", 100)
    assert len(yaml_reader.read_yaml("".join(f"key{n}: 1\n" for n in range(99))).data) == 99
    monkeypatch.setattr(yaml_reader, "_Builder", None)
    with pytest.raises(yaml_reader.Unreadable, match="over 100 values"):
        yaml_reader.read_yaml("".join(f"key{n}: 1\n" for n in range(100)))
