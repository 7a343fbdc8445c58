"""How fast `opcap check` reads a clean loss file.

Each figure is a whole process, imports included. Peak memory comes from the operating system, so this needs Unix.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MILLION = 1_000_000
CONFIG = """\
losses: {file: losses.csv, period: [2016, 2025], threshold: 10000}
split_by: [business_line, event_type]
"""
PANDAS = "import pandas; pandas.read_csv('losses.csv', parse_dates=['date'])"
# The file is written by a process of its own: a child's peak memory starts from its parent's.
WRITE = """
import sys
import numpy as np

lines = np.array(["Retail Banking", "Commercial Banking", "Trading & Sales", "Asset Management"])
events = np.array(["Internal Fraud", "External Fraud", '"Clients, Products & Business Practices"', "EDPM"])
rng, left = np.random.default_rng(1), int(sys.argv[1])
with open("losses.csv", "w") as file:
    file.write("date,amount,business_line,event_type\\n")
    while size := min(left, 200_000):
        days = np.arange("2016-01-01", "2026-01-01", dtype="datetime64[D]").astype(str)
        amounts = 10_000 + rng.lognormal(10, 2, size)
        columns = [rng.choice(days, size), amounts, rng.choice(lines, size), rng.choice(events, size)]
        file.writelines("%s,%.2f,%s,%s\\n" % row for row in zip(*(column.tolist() for column in columns)))
        left -= size
"""
LEDGER_CONFIG = CONFIG.replace("10000}", "10000, as_of: 2025, development: chain_ladder, columns: {date: date}}")
LEDGER_PANDAS = PANDAS.replace("['date']", "['date', 'booked']")
# The same rows as a ledger, in which a fifth are further bookings of the event above them.
AS_LEDGER = """
import numpy as np
import pandas as pd

rows, rng = pd.read_csv("losses.csv", parse_dates=["date"]), np.random.default_rng(2)
leading = np.maximum.accumulate(np.arange(len(rows)) * (rng.random(len(rows)) < 0.8))
ledger = rows.iloc[leading].assign(amount=rows.amount.to_numpy(), event_id=[f"EV-{own}" for own in leading])
ledger["booked"] = ledger.date + pd.to_timedelta(rng.exponential(200, len(rows)).astype(int), "D")
ledger.sort_values("booked").to_csv("losses.csv", index=False)
"""
CHECK = ["-m", "opcap", "check", "config.yaml"]


def run(arguments: list[str], folder: Path) -> tuple[float, float]:
    """The seconds and the peak megabytes of one Python process."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{output.read()}")
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def beside_pandas(reading: str, folder: Path) -> list[tuple[float, float]]:
    pairs = [(run(CHECK, folder), run(["-c", reading], folder)) for _ in range(3)]
    return [min(runs) for runs in zip(*pairs, strict=True)]


def rows(largest: int = 10 * MILLION) -> list[tuple[str, str, str]]:
    """What was measured, the result, and its target."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config.yaml").write_text(CONFIG)
        run(["-c", WRITE, str(MILLION)], folder)
        (seconds, memory), (baseline, _) = beside_pandas(PANDAS, folder)
        run(["-c", AS_LEDGER], folder)
        (folder / "config.yaml").write_text(LEDGER_CONFIG)
        (of_ledger, _), (ledger_baseline, _) = beside_pandas(LEDGER_PANDAS, folder)
        (folder / "config.yaml").write_text(CONFIG)
        run(["-c", WRITE, str(largest)], folder)
        large_seconds, large_memory = run(CHECK, folder)
    linear = f"at most {largest / MILLION:g}x"
    return [
        (
            "`opcap check` on 1,000,000 rows, against `pandas.read_csv`",
            f"{seconds / baseline:.1f}x ({seconds:.2f} s against {baseline:.2f} s)",
            "at most 2.5x",
        ),
        (
            "The same with events, booking dates and development",
            f"{of_ledger / ledger_baseline:.1f}x ({of_ledger:.2f} s against {ledger_baseline:.2f} s)",
            "at most 4x",
        ),
        (f"Its time on {largest:,} rows", f"{large_seconds / seconds:.1f}x ({large_seconds:.1f} s)", linear),
        (
            f"Its peak memory on {largest:,} rows",
            f"{large_memory / memory:.1f}x ({large_memory:,.0f} MB against {memory:,.0f} MB)",
            linear,
        ),
    ]
