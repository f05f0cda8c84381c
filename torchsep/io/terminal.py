"""Print lines that hold users' text, such as the names of files and speakers."""

import re
import sys
from collections.abc import Iterable

from tqdm import tqdm

# Controls, the marks that reorder or break a line, and the bytes of a name that are not text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def say(line: object) -> None:
    tqdm.write(printable(line), sys.stdout)


def remark(line: object) -> None:
    """Print a note, a warning or an error, above any progress bar."""
    tqdm.write(printable(line), sys.stderr)


def warn_of(warnings: Iterable[str]) -> None:
    for warning in warnings:
        remark(f"torchsep: warning: {warning}")
