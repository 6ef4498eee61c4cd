"""What shows only in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SSIO = [sys.executable, "-m", "ssio_model.cli"]


def test_help_imports_nothing_heavy():
    ran = subprocess.run([sys.executable, "-X", "importtime", *SSIO[1:], "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "pyomo", "scipy"}


def test_a_terminal_that_has_only_ascii(folder):
    Path("plan.csv").write_text("run,x,y,price\n東京,1,0,1\nKöln,0,1,1\n", encoding="utf-8")
    ran = subprocess.run(
        [*SSIO, "solve", "model.yaml"], capture_output=True, env={**os.environ, "PYTHONIOENCODING": "ascii"}
    )
    assert ran.returncode == 0
    assert rb"K\xf6ln" in ran.stdout


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_a_closed_pipe_loses_no_file(folder):
    screen, terminal = os.openpty()
    command, environment = [*SSIO, "solve", "model.yaml", "--out", "runs.csv"], {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as process:
        process.stdout.close()
        os.close(terminal)
        shown = b"".join(iter(lambda: read_some(screen), b""))
    os.close(screen)
    assert process.returncode == 0
    assert b"0:00:0" in shown
    assert b"Error" not in shown
    assert len(Path("runs.csv").read_text().splitlines()) == 3


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_full_standard_output_loses_no_file(folder, flags):
    with Path("/dev/full").open("w") as full:
        command = [*SSIO, "solve", "model.yaml", "--out", "runs.csv", *flags]
        ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert len(Path("runs.csv").read_text().splitlines()) == 3
    assert (ran.returncode, ran.stderr.count("No space left")) == (1, 1)


def read_some(screen):
    try:
        return os.read(screen, 4096)
    except OSError:  # how Linux says that the other end has closed
        return b""
