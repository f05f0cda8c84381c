"""Run the examples in a page of Markdown."""

import re
import shlex
from pathlib import Path

from torchsep.cli.main import main
from torchsep.cli.parser import build_parser


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def commands(text):
    lines = [line for block in blocks(text, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchsep ")]


def run_examples(text):
    for arguments in commands(text):
        if arguments[0] in ("bench", "demo"):  # slow, and run by their own tests
            assert build_parser().parse_args(arguments).command == arguments[0]
            continue
        globbed = [sorted(map(str, Path().glob(one))) if "*" in one else [one] for one in arguments]
        assert main([one for group in globbed for one in group]) == 0
    exec(compile("\n".join(blocks(text, "python")), "example", "exec"), {})
