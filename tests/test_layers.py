"""Imports point downwards, as docs/architecture.md says."""

import re

from tests.helpers import ROOT

LAYERS = [
    "ops limits",
    "algorithm",
    "checks execution functional heap library metrics players presets results separator "
    "starts streaming",
    "corpus demo devices files plots report assets",
    "cli __main__ __init__",
]


def test_no_import_points_upwards():
    level = {name: index for index, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "torchsep").rglob("*.py"):
        own = path.relative_to(ROOT / "torchsep").parts[0].removesuffix(".py")
        for dotted, listed in re.findall(
            r"from torchsep(?:\.(\w+)\S* import| import (.+))", path.read_text()
        ):
            for name in [dotted] if dotted else listed.split(", "):
                assert level.get(name, 0) <= level[own], f"{path} imports {name}"
