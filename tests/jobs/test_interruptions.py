"""Runs that fail, are stopped, or meet another run, under every command."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from itertools import count
from pathlib import Path
from unittest import mock

import pytest

from tests.helpers import closeness, contents, read, write
from tests.jobs.conftest import COMMANDS
from torchsep.cli.parser import build_parser
from torchsep.io import writer
from torchsep.jobs import inputs
from torchsep.jobs.store import Store
from torchsep.meeting import segments
from torchsep.separation import pipeline as separation

pytestmark = pytest.mark.slow


def leftovers():
    return [*Path("out/.torchsep/parts").iterdir(), *Path("out/.torchsep/partial").iterdir()]


def failing(real, at, error):
    """Wrap a function so that one of its calls fails."""
    calls = count(1)

    def wrapped(*arguments, **options):
        if next(calls) == at:
            raise error
        return real(*arguments, **options)

    return wrapped


@pytest.mark.filterwarnings("ignore")
def test_two_identical_commands_at_once_both_succeed(each, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 6)
    both, met, status = threading.Barrier(2), set(), Store.status

    def together(store, result):  # so that each finds the work still to be done
        found = status(store, result)
        if store not in met and len(met) < 2:
            met.add(store)
            both.wait(60)
        return found

    commands = [build_parser().parse_args(each.line.split()) for _ in range(2)]
    run = import_module(f"torchsep.cli.{commands[0].command}").run
    with mock.patch.object(Store, "status", together), ThreadPoolExecutor(2) as threads:
        assert list(threads.map(run, commands)) == [0, 0]
    assert not leftovers()
    made = contents("out/talk")
    with mock.patch.object(Store, "commit", side_effect=AssertionError):
        assert each.run() == 0
    assert {each.first.name, each.second.name} <= made.keys()


def test_a_stop_at_any_move_is_finished_by_the_next_run(each, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 6)
    with mock.patch.object(Path, "replace", autospec=True, side_effect=Path.replace) as moved:
        assert each.run() == 0
    whole, first = contents("out/talk"), read(each.first)
    for at in range(1, moved.call_count + 1):
        Path("out").rename(f"out{at}")
        with mock.patch.object(Path, "replace", failing(Path.replace, at, KeyboardInterrupt())):
            assert each.run() == 130
        assert each.run() == 0
        assert contents("out/talk").keys() == whole.keys()
        assert closeness(first, read(each.first)) > 100
        assert not leftovers()


@pytest.mark.parametrize("name", ["meeting", "debleed"])
def test_a_stop_after_the_last_move_leaves_no_parts_for_good(talk, name):
    with mock.patch.object(Store, "clear_parts", side_effect=KeyboardInterrupt):
        assert COMMANDS[name].run() == 130
    assert leftovers()
    assert COMMANDS[name].run() == 0
    assert not leftovers()


@pytest.mark.parametrize("target", [(Path, "write_text"), (writer.Writer, "write")])
def test_a_failed_write_in_debleed_is_one_line(talk, target, capsys):
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with mock.patch.object(*target, failing(getattr(*target), 1, full)):
        assert COMMANDS["debleed"].run("-q") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "talk.wav" in line
    assert "No space left" in line
    assert COMMANDS["debleed"].run() == 0
    assert not leftovers()


@pytest.mark.parametrize(
    "target", [(inputs, "probe"), (separation, "separate"), (writer.Writer, "write")]
)
def test_an_unexpected_error_in_one_file_stops_no_other(talk, target, capsys):
    for name in "abc":
        write(Path(f"in/{name}.wav"), talk[:, :20000])
    line = COMMANDS["separate"].line.replace("talk.wav", "in --batch-size 1")
    with mock.patch.object(*target, failing(getattr(*target), 1, TypeError("odd"))):
        assert COMMANDS["separate"]._replace(line=line).run() == 1
    assert "did not expect (TypeError: odd)" in capsys.readouterr().err
    assert len(list(Path("out").glob("*/source_1.wav"))) == 2
