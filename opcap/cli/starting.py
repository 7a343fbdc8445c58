"""`opcap init`: a first config, from a loss file or from the sample bank."""

import sys
from collections.abc import Mapping
from pathlib import Path

from opcap.cli.process import say
from opcap.config.overrides import overridden, parse_assignments
from opcap.errors import DataError, OutputError
from opcap.phrases import shell_word
from opcap.report.amounts import wrapped
from opcap.report.folder import write_whole


def from_losses(losses: str, out: str, force: bool, assignments: tuple[str, ...], quiet: bool) -> None:
    from opcap.analysis.init import draft_config

    keys: dict[str, object] = {}
    for path, value in parse_assignments(assignments).items():
        keys = overridden(keys, path.removeprefix("losses."), value)[0]
    if Path(out).resolve() == Path(losses).resolve():
        raise OutputError(f"{out} is the loss file itself. Choose another name with -o.")
    try:
        draft = draft_config(Path(losses), Path(out), keys)
    except DataError as error:
        raise DataError(
            f"{error}\nWith `opcap init`, a key is given as --set losses.KEY=VALUE or --set currency=EUR."
        ) from None
    _write({Path(out): draft.text.encode()}, force)
    _tell([*draft.findings, f"Wrote {out}. Check its guesses, then run: opcap capital {shell_word(out)}"], quiet)


def from_example(out: str, force: bool, quiet: bool) -> None:
    package = Path(__file__).parents[1]
    source = package / "example" if (package / "example").is_dir() else package.parent  # a wheel, or a checkout
    found = (
        file for name in ("configs", "sample_data") for file in sorted((source / name).iterdir()) if file.is_file()
    )
    files = {Path(out) / file.relative_to(source): file.read_bytes() for file in found}
    _write(files, force)
    config = shell_word(str(Path(out, "configs", "bank.yaml")))
    _tell([f"Copied a synthetic bank to {out}. Try: opcap capital {config}"], quiet)


def _write(files: Mapping[Path, bytes], force: bool) -> None:
    if not force and (taken := next((path for path in files if path.exists()), None)):
        raise OutputError(f"{taken} exists. Use --force to overwrite it, or -o to write elsewhere.")
    for path, content in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, content)
        except OSError as error:
            raise OutputError(f"{path}: cannot write it ({error.strerror}). Choose another place with -o.") from None


def _tell(lines: list[str], quiet: bool) -> None:
    if not quiet:
        say(sys.stdout, wrapped("\n".join(lines), sys.stdout) + "\n")
