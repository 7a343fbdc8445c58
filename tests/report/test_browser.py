"""The four reports in a real browser, at the width of an A4 page: nothing is cut off, and no labels collide."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from opcap.report.html import render
from tests.report.test_html import BANK, RUNS, losses, run

A4_TEXT_WIDTH = 688  # pixels between the margins
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# The reports allow no script, so each is shown in a frame, with its print styles on, and measured from outside.
INSPECTOR = """<script>
const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom - 2 && b.top < a.bottom - 2;
const within = (a, b) =>
  a.left >= b.left - 1 && a.right <= b.right + 1 && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
onload = () => {
  const found = {};
  for (const frame of document.querySelectorAll("iframe")) {
    const page = frame.contentDocument, faults = [];
    if (page.documentElement.scrollWidth > page.documentElement.clientWidth) faults.push("wider than the page");
    if (page.querySelector("b")) faults.push("a name became markup");
    for (const cell of page.querySelectorAll("td, th"))
      if (cell.scrollWidth > cell.clientWidth + 1) faults.push("overflows: " + cell.textContent);
    for (const plot of page.querySelectorAll(".plot")) {
      const labels = [...plot.querySelectorAll("text")].map(own => [own.textContent, own.getBoundingClientRect()]);
      labels.forEach(([text, box], index) => {
        if (!within(box, plot.getBoundingClientRect())) faults.push("cut off: " + text);
        if (labels.slice(index + 1).some(([, other]) => overlap(box, other))) faults.push("collides: " + text);
      });
    }
    const drawn = [...page.querySelectorAll(".bar, .plot .line")].some(own => own.getBoundingClientRect().width > 50);
    found[frame.name] = drawn ? faults : [...faults, "nothing is drawn"];
  }
  document.body.textContent = JSON.stringify(found);
};
</script>"""


def faults(browser: str, pages: dict[str, str], folder: Path) -> dict[str, list[str]]:
    frames = "".join(
        f'<iframe name="{name}" width="{A4_TEXT_WIDTH}" srcdoc="{html.escape(as_printed(page))}"></iframe>'
        for name, page in pages.items()
    )
    (folder / "all.html").write_text(f'<meta charset="utf-8">{INSPECTOR}<body>{frames}', encoding="utf-8")
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    options = [*FLAGS, *as_root, "--hide-scrollbars", f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    done = subprocess.run([browser, *options, (folder / "all.html").as_uri()], capture_output=True, timeout=120)
    answer = re.search(r"<body>(\{.*\})</body>", done.stdout.decode())
    assert answer, done.stderr.decode()
    return json.loads(html.unescape(answer[1]))


def as_printed(page: str) -> str:
    return page.replace("@media screen", "@media speech").replace("@media print", "@media all")


def test_the_reports_fit_on_a4(tmp_path: Path) -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        assert os.environ.get("OPCAP_REQUIRE_BROWSER") != "1", "chromium is required, and is not on PATH"
        pytest.skip("chromium is not on PATH")
    long = {"W" * 100: {"frequency": {"family": "poisson", "rate": 1}, "severity": {"family": "constant", "amount": 9}}}
    config = BANK | {"cells": BANK["cells"] | long}
    pages = {kind: render(run(kind, config, losses(150))) for kind in RUNS}
    assert faults(browser, pages, tmp_path) == {kind: [] for kind in RUNS}
