"""Drafts one config from all the evidence, with each guess marked as one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from opcap.analysis.init.draft import HEADING, Ask, Section, currency_line, yaml_value
from opcap.analysis.init.from_losses import draft_losses
from opcap.analysis.init.from_register import draft_register
from opcap.analysis.inputs import Inputs
from opcap.analysis.joins import homes_of
from opcap.config.load import load_config
from opcap.config.yaml_reader import read_yaml
from opcap.messages.phrases import listing

_FOR_LOSSES = """\
defaults:
  frequency: auto  # Poisson, or negative binomial if the yearly counts vary more than that allows.
  severity: ensemble  # Averages over shapes of the tail. It models the losses from the threshold up.

fitting:
  hierarchical: true  # Cells learn the shape of their tails from each other{peers}, as far as their losses agree.

capital:
  level: 0.999
  allocate_by: losses  # Capital rolls up to business lines and event types as each cell's recorded amounts do."""
_FOR_A_REGISTER_ALONE = """\
dependence:
  model: sum  # Each scenario's VaR is added. For a correlation, write in its place:
  # model: annual_loss
  # copula: {family: t, df: 4, correlation: 0.25}

capital:
  level: 0.999
  levels: [0.9, 0.99, 0.995]  # Reported beside it.
  bounds: true  # The least and the greatest VaR under any dependence."""


@dataclass(frozen=True)
class Draft:
    text: str
    findings: tuple[str, ...]


def draft_config(
    files: Mapping[str, Path], config: Path, overrides: Mapping[str, Any], ask: Ask | None = None
) -> Draft:
    """Draft a config that is to be saved as `config`.

    `files` are by section: `losses`, `register` or `external`. `overrides` have those sections' keys, and `currency`.
    """
    currency = overrides.get("currency")
    given = {name: {**overrides.get(name, {}), "currency": currency} for name in files}
    of_losses = {
        name: draft_losses(files[name], config, given[name], ask, name) for name in files if name != "register"
    }
    sections: dict[str, Section] = dict(of_losses)
    if "register" in files:
        sections["register"] = draft_register(files["register"], config, given["register"])
    findings = [finding for section in sections.values() for finding in section.findings]

    choices = _FOR_A_REGISTER_ALONE
    if losses := of_losses.get("losses"):
        roles = [role for role in losses.roles if all(role in section.roles for section in of_losses.values())]
        if lacking := [role for role in losses.roles if role not in roles]:
            findings.append(f"{files['external'].name} has no {' or '.join(lacking)}, so the cells cannot go by that.")
        split_by, finding = losses.choose_split(roles)
        findings.append(finding)
        choices = _FOR_LOSSES.format(peers=" and from other banks" if "external" in files else "")
        if split_by:
            choices = (
                f"split_by: {yaml_value(split_by)}  # A guess: a cell for each; thin ones are pooled.\n\n{choices}"
            )

    def text() -> str:
        guessed = next((section.currency for section in sections.values() if section.currency), None)
        head = f"{HEADING}\n{currency_line(currency and str(currency), guessed)}"
        return "\n\n".join([head, *("\n".join(section.lines) for section in sections.values()), choices]) + "\n"

    if len(files) > 1:
        paths = {f"{name}.file": str(file) for name, file in files.items()}  # the config's folder may not exist yet
        inputs = Inputs(load_config(read_yaml(text()).data, {"opcap init": paths}))
        _ = inputs.external, inputs.overlays  # so that files which do not go together are refused now
        if "register" in files:
            lines, said = _joins(inputs, may_write="joins" not in given["register"])
            sections["register"] = replace(sections["register"], lines=[*sections["register"].lines, *lines])
            findings += said
    return Draft(text(), tuple(findings))


def _joins(inputs: Inputs, may_write: bool) -> tuple[list[str], list[str]]:
    """Return the lines that join rows to cells by their labels, and a sentence for each row."""
    lines = []
    findings = [f"{row.name} joins {name}, as was stated." for name, rows in inputs.joined_rows.items() for row in rows]
    for name, row in inputs.rows.items():
        homes = homes_of(inputs, row) if may_write and not row.stands_apart else []
        if not homes:
            why = "as was stated" if row.stands_apart or not may_write else "since no cell with losses has its labels"
            findings.append(f"{name} is a cell of its own, {why}.")
            continue
        others = f" Losses with its labels are also in {listing(homes[1:], 3)}." if homes[1:] else ""
        lines.append(f"    {yaml_value(name)}: {yaml_value(homes[0])}" + (others and f"  #{others}"))
        findings.append(f"{name} joins {homes[0]} as a floor, by its labels.{others}")
    heading = "  joins:  # A guess, from the labels. Each is a floor under its cell's losses; `none` keeps a row apart."
    return [heading, *lines] if lines else [], findings
