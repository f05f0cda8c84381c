"""Run a command, and turn a user's mistake into one line and a status."""

import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

import torchsep
from torchsep.cli.parser import build_parser
from torchsep.io.terminal import remark


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console's code page may lack a name's letters
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(), torchsep.keeping_freed_memory():
            warnings.showwarning = lambda message, *_: _say("warning", message)  # type: ignore[assignment, misc]
            return int(import_module(f"torchsep.cli.{args.command}").run(args))
    except KeyboardInterrupt:
        remark("torchsep: interrupted; the same command finishes what is missing")
        return 130
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _say("error", "there is not enough memory")
    except (ValueError, ImportError) as error:
        _say("error", error)
    return 1


def _say(kind: str, message: object) -> None:
    remark(f"torchsep: {kind}: {' '.join(str(message).splitlines())}")
