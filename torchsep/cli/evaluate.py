"""`torchsep evaluate`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchsep.cli import options


def add_to(commands: Any) -> ArgumentParser:
    more = "Prints the image metrics, and the source metrics of the first channel, in dB."
    parser = options.new_command(commands, "evaluate", "score estimates against true images", more)
    files: dict[str, Any] = {"nargs": "+", "type": Path, "required": True, "metavar": "FILE"}
    parser.add_argument("--reference", help="true images", **files)
    parser.add_argument("--estimate", help="separated images, in any order", **files)
    return parser


def run(args: Namespace) -> int:
    from torchsep.tasks.evaluation import print_scores

    print_scores(args.reference, args.estimate)
    return 0
