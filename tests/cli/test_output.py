"""The log, and streams whose reader has left."""

import errno
import io
import logging
import os
import sys
from pathlib import Path

import pytest

from ssio_model.cli.entry_point import run
from ssio_model.engine.runtime.clock import Clock


@pytest.fixture
def talkative(monkeypatch):
    def report(*_):
        logging.getLogger("ssio_model.engine").info("a phase of \x1b[2J")
        logging.getLogger("ssio_model.engine").debug("a detail")
        logging.getLogger("other").info("not ours")

    monkeypatch.setattr(Clock, "report", report)


@pytest.mark.parametrize(
    ("call", "detail"),
    [
        ("solve model.yaml", 0),
        ("solve model.yaml -v", 1),
        ("--verbose solve model.yaml", 1),
        ("solve -vv model.yaml", 2),
        ("-v solve -v model.yaml", 2),
        ("sweep model.yaml money -5 9 -vvv", 2),
    ],
)
def test_the_log_goes_to_standard_error_alone(ssio, talkative, monkeypatch, call, detail):
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(sys.stdout)])
    ran = ssio(*call.split(), "--json")
    assert ran.json["criterion"] == "A"
    assert ("Info: a phase of \\x1b[2J\n" in ran.err) == (detail >= 1)
    assert ("Debug: a detail\n" in ran.err) == (detail >= 2)
    assert "not ours" not in ran.err
    logger = logging.getLogger("ssio_model")
    assert (logger.level, logger.handlers, logger.propagate) == (logging.NOTSET, [], True)


@pytest.mark.parametrize("command", ["solve", "check", "evaluate", "compare", "sweep", "export", "init"])
def test_every_command_takes_the_flag(ssio, command):
    assert "-v, --verbose" in ssio(command, "--help").out


class AsOnWindows(io.FileIO):
    def write(self, content):
        try:
            return super().write(content)
        except BrokenPipeError:
            raise OSError(errno.EINVAL, "Invalid argument") from None


@pytest.mark.parametrize("kind", [io.FileIO, AsOnWindows])
@pytest.mark.parametrize(("stream", "flags"), [("stdout", []), ("stdout", ["--json"]), ("stderr", ["-v"])])
def test_a_closed_pipe_loses_no_file(folder, talkative, monkeypatch, kind, stream, flags):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.BufferedWriter(kind(writer, "w"))) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, stream, pipe)
        assert run(["solve", "model.yaml", "--out", "runs.csv", *flags]) == 0
    assert len(Path("runs.csv").read_text().splitlines()) == 3


def test_the_same_error_from_a_file_is_a_failure(folder, monkeypatch, capsys):
    class Faulty(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with Faulty(Path("out.json").open("wb")) as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        assert run(["solve", "model.yaml", "--json"]) == 1
    assert "Invalid argument" in capsys.readouterr().err
