"""The JSON Schema for editors. `python -m opcap.config.schema` prints what `schema.json` must hold."""

import ast
import inspect
import itertools
import json
from typing import Any

from opcap.config.base import Section
from opcap.config.settings import Settings
from opcap.distributions.families import SEVERITIES
from opcap.distributions.frequency import FREQUENCIES
from opcap.fitting.models.spec import AUTO, EMPIRICAL, ENSEMBLE, MIXTURE, SPLICE, SUM


def schema() -> dict[str, Any]:
    whole = Settings.model_json_schema()
    _describe(whole)
    laws: tuple[tuple[str, Any, list[str], list[str]], ...] = (
        ("FrequencySettings", FREQUENCIES, [AUTO], ["zero"]),
        ("SeveritySettings", SEVERITIES, [EMPIRICAL, SPLICE, MIXTURE, SUM, AUTO, ENSEMBLE], ["tail_probability"]),
    )
    for name, families, more_families, more_parameters in laws:
        law = whole["$defs"][name]
        whole["$defs"]["Parameter"], law["additionalProperties"] = law["additionalProperties"], False
        parameters = [*(parameter for family in families.values() for parameter in family.DOMAINS), *more_parameters]
        law["properties"] |= {parameter: {"$ref": "#/$defs/Parameter"} for parameter in parameters}
        law["properties"]["family"]["examples"] = [*families, *more_families]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **_tidied(whole),
        "patternProperties": {"^x-": {}},
    }


def _describe(whole: dict[str, Any]) -> None:
    """Give each key the docstring under its field. pydantic can do that, but on every start of the program."""
    sections: list[type[Section]] = [Section]
    for section in sections:
        sections += section.__subclasses__()
        node = whole if section is Settings else whole["$defs"].get(section.__name__, {})
        for owner in reversed([base for base in section.__mro__ if issubclass(base, Section)] if node else []):
            (definition,) = ast.parse(inspect.getsource(owner)).body
            assert isinstance(definition, ast.ClassDef)
            for field, following in itertools.pairwise(definition.body):
                if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr):
                    node["properties"][ast.unparse(field.target)]["description"] = ast.literal_eval(following.value)


def _tidied(node: Any) -> Any:
    """Return the schema without titles, and with JSON Schema's names for constraints that pydantic left alone."""
    names = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum", "oneOf": "anyOf"}
    if isinstance(node, dict):
        return {names.get(key, key): _tidied(value) for key, value in node.items() if key != "title"}
    return [_tidied(value) for value in node] if isinstance(node, list) else node


if __name__ == "__main__":
    print(json.dumps(schema(), indent=1))
