"""The commands' arguments."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from torchsep import __version__
from torchsep.arguments.presets import DEFAULT_PRESET, PRESETS
from torchsep.files.formats import FORMATS

SETTING_FLAGS = {
    "n_bases": (int, "spectral bases for each source (the paper's K)"),
    "beta_extraction": (float, "beta for extracting bases"),
    "beta_detection": (float, "beta for the paper's detection"),
    "beta_estimation": (float, "beta for the activations and spatial covariances"),
    "mu": (float, "smoothing of the Wiener filter; above 0 the images no longer add up"),
    "window": (float, "STFT window in seconds"),
    "hop": (float, "STFT hop in seconds"),
    "n_iterations": (int, "outer iterations on each window"),
    "n_basis_iterations": (int, "extraction or detection steps in each outer iteration"),
    "n_estimation_iterations": (int, "estimation steps in each outer iteration"),
    "max_delay": (float, "largest delay between microphones, in seconds (default: 0.006, 2 m)"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see `{self.prog} --help`)\n")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive integer, found {text!r}")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchsep", description="Split multichannel recordings into their sources."
    )
    parser.add_argument("--version", action="version", version=f"torchsep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_separate, _train, _evaluate, _demo, _bench):
        add(commands)
    return parser


def _command(commands: Any, name: str, summary: str, more: str = "") -> argparse.ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}. {more}"
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=description
    )
    return parser


def _device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:1, mps, ... (default: CUDA if present)")


def _preset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--preset", choices=PRESETS, default=DEFAULT_PRESET, help="default: %(default)s"
    )


def _separate(commands: Any) -> None:
    more = (
        "talk.flac gives OUT/talk/source_1.wav, ..., or OUT/talk/NAME.wav for a known speaker. "
        "After any interruption, the same command finishes what is missing."
    )
    parser = _command(commands, "separate", "separate files, folders or lists of files", more)
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="audio, a folder, or a list (.txt, .scp)",
    )
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the output folder")
    add(
        "-n",
        "--n-sources",
        type=int,
        metavar="N",
        help="the number of sources (default: count them)",
    )
    _preset(parser)
    add("--library", type=Path, metavar="FILE", help="trained speakers, to name the outputs")
    add("--speakers", metavar="A,B,C", help="the library's speakers who are in the recordings")
    _device(parser)
    add("--format", choices=FORMATS, default="wav", help="default: wav, 32-bit float")
    add("--overwrite", action="store_true", help="replace results that are out of date")
    add("--report", action="store_true", help="write report.html beside each result")
    add("--compile", action="store_true", help="fuse the steps; pays off on a large corpus")
    add("--batch-size", type=_positive, metavar="N", help="default: as many as fit in memory")
    add("--block", type=float, metavar="SECONDS", help="block for long files (default: up to 30)")
    add("--workers", type=int, default=1, metavar="N", help="reading processes (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    settings = parser.add_argument_group("settings that override the preset")
    for name, (kind, text) in SETTING_FLAGS.items():
        settings.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X", help=text)


def _train(commands: Any) -> None:
    more = "SPEAKERS_DIR holds one subfolder of clean speech for each speaker."
    parser = _command(commands, "train", "train a library of speakers", more)
    add = parser.add_argument
    add("folder", type=Path, metavar="SPEAKERS_DIR")
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="e.g. voices.safetensors")
    add("--n-bases", type=int, default=35, metavar="K", help="for each speaker (default: 35)")
    add("--beta", type=float, default=0.9, help="default: 0.9")
    add("--window", type=float, default=0.128, metavar="SECONDS", help="default: 0.128")
    add("--n-iterations", type=int, default=100, metavar="N", help="default: 100")
    add("--sample-rate", type=int, metavar="HZ", help="default: the lowest among the files")
    add("--seed", type=int, default=0, help="default: 0")
    add("--overwrite", action="store_true", help="replace an existing file")
    _device(parser)


def _evaluate(commands: Any) -> None:
    more = "Prints the image metrics, and the source metrics of the first channel, in dB."
    parser = _command(commands, "evaluate", "score estimates against true images", more)
    for name, text in (
        ("reference", "true images"),
        ("estimate", "separated images, in any order"),
    ):
        parser.add_argument(
            f"--{name}", nargs="+", type=Path, required=True, metavar="FILE", help=text
        )


def _demo(commands: Any) -> None:
    parser = _command(commands, "demo", "separate a shipped mixture of three synthesised voices")
    default = Path("torchsep-demo")
    parser.add_argument("-o", "--output", type=Path, default=default, help="default: %(default)s")
    _preset(parser)
    _device(parser)


def _bench(commands: Any) -> None:
    parser = _command(commands, "bench", "find the device, batch size and preset for this machine")
    add = parser.add_argument
    add("--seconds", type=_positive, default=6, help="length of each test mixture (default: 6)")
    add("--repeats", type=_positive, default=2, help="timings of each case (default: 2)")
    add("--compile", action="store_true", help="time the compiled steps")
    add("--device", help="time this device alone (default: all that are present)")
