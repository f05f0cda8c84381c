"""The commands. Each module adds its own arguments, and imports torch only once it runs."""

import argparse
from typing import NoReturn

from torchsep import __version__
from torchsep.cli import bench, debleed, demo, enhance, evaluate, meeting, separate, train, utils
from torchsep.io.terminal import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("torchsep", description="Split multichannel recordings into their sources.")
    parser.add_argument("--version", action="version", version=f"torchsep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command in (separate, meeting, debleed, enhance, utils, train, evaluate, demo, bench):
        command.add_to(commands).set_defaults(run=command.run)
    return parser
