"""Arguments that several commands take."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import Any

from torchsep.io.formats import FORMATS
from torchsep.runtime.limits import DEFAULT_PRESET

EDITED = "replace this command's outputs even where they were edited"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"must be a positive integer, found {text!r}")
    return int(text)


def channel_list(text: str) -> tuple[int, ...]:
    words = [word.strip() for word in text.split(",")]
    if not all(map(str.isdecimal, words)) or len(set(map(int, words))) < len(words):
        wanted = "different channel numbers, counted from 0, such as 0,2,4"
        raise ArgumentTypeError(f"must be {wanted}, found {text!r}")
    return tuple(map(int, words))


def new_command(commands: Any, name: str, summary: str, more: str = "") -> ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}. {more}"
    parser: ArgumentParser = commands.add_parser(name, help=summary, description=description)
    return parser


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:1, mps, ... (default: CUDA if present)")


def add_preset(parser: ArgumentParser, choices: Any) -> None:
    text = f"default: {DEFAULT_PRESET}"
    parser.add_argument("--preset", choices=choices, default=DEFAULT_PRESET, help=text)


def add_reading(parser: ArgumentParser, repairs: bool = True) -> None:
    """Add the arguments that say how a recording's files become channels, and what is repaired."""
    text = "take every audio track of a file, such as an MKV or a MOV, as channels"
    parser.add_argument("--all-tracks", action="store_true", help=text)
    padding = parser.add_mutually_exclusive_group()
    for flag, side, cause in (
        ("--pad", "end", "stopped early"),
        ("--pad-start", "start", "began late"),
    ):
        text = f"accept files of unequal length: the shorter {cause}, and get silence at the {side}"
        padding.add_argument(flag, dest="pad", action="store_const", const=side, help=text)
    if repairs:
        text = "take the channels as they are, flaws and all"
        parser.add_argument("--no-repair", action="store_true", help=text)


def add_inputs(parser: ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "audio, a folder, or a list (.txt, .scp)"
    add("inputs", nargs="+", type=Path, metavar="INPUT", help=kinds)
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the output folder")


def add_results(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--overwrite",
        action="store_true",
        help="replace results that are out of date or were edited",
    )
    add("--report", action="store_true", help="write report.html beside each result")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_corpus(parser: ArgumentParser) -> None:
    """Add the arguments of every command that turns recordings into output folders."""
    add_inputs(parser)
    add = parser.add_argument
    add("--channels", type=channel_list, metavar="0,2,4", help="use only these, counted from 0")
    text = "each microphone is a file: the files named are one recording, and so are those in "
    text += "a folder whose names differ in a closing number (A.CH1.wav, A.CH2.wav)"
    add("--join", action="store_true", help=text)
    add_reading(parser)
    add_device(parser)
    add("--format", choices=FORMATS, default="wav", help="default: wav, 32-bit float")
    add_results(parser)
