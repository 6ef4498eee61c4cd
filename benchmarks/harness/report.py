"""Markdown on standard output, progress on standard error, and raw figures under benchmarks/output/."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

OUTPUT = Path(__file__).resolve().parents[1] / "output"
_PACKAGES = ("ssio-model", "numpy", "scipy", "highspy", "pyomo", "casadi", "cvxpy")


class Target(NamedTuple):
    work: str
    figure: str
    target: str
    held: bool | None  # None where it could not be measured
    others: str = ""  # what other programs did with the same work


class Report:
    def __init__(self, name: str, quick: bool) -> None:
        self._name = f"{name}-quick" if quick else name
        self._raw: dict[str, Any] = {"machine": machine(), "command": sys.argv}
        OUTPUT.mkdir(exist_ok=True)
        self._path(".md").write_text("", encoding="utf-8")
        self.text(self._raw["machine"])
        if quick:
            self.text("**Quick mode: tiny sizes that check the script. These figures measure nothing.**")

    def _path(self, suffix: str) -> Path:
        return OUTPUT / f"{self._name}{suffix}"

    def text(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with self._path(".md").open("a", encoding="utf-8") as file:
            file.write(f"{text}\n\n")

    def table(self, title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self.text("\n\n".join(part for part in (f"## {title}", note, markdown(header, rows)) if part))

    def targets(self, targets: Iterable[Target]) -> None:
        words = {True: "held", False: "**missed**", None: "not measured"}
        rows = [(*target[:3], words[target.held]) for target in targets]
        self.table("Targets", "", ["work", "figure", "target", "result"], rows)

    def keep(self, key: str, data: Any) -> None:
        """Written at once, so that a run cut short loses nothing."""
        self._raw[key] = data
        self._path(".json").write_text(json.dumps(self._raw, indent=1, default=asdict), encoding="utf-8")

    def picture(self, figure: Any) -> None:
        figure.savefig(self._path(".png"), dpi=130)
        progress(f"Drew {self._path('.png')}")


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def machine() -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}"
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    return f"Measured on {hardware}. Python {platform.python_version()}, {packages}."


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    return parser


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)
