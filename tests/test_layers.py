"""Imports point downwards, as docs/architecture.md says."""

import re

from tests.helpers import ROOT

LAYERS = [
    "ops",
    "runtime",
    "algorithm",
    "results turns",
    "arguments",
    "pipelines",
    "configured demo enhancer exporting functional library metrics plots separator assets",
    "files",
    "pages",
    "corpus",
    "tasks",
    "cli __main__ __init__",
]
# A loose module may use the code of its own format: a notebook's players, a file of turns.
OWN_FORMATS = {("results", "pages"), ("turns", "files")}


def test_no_import_points_upwards():
    level = {name: index for index, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "torchsep").rglob("*.py"):
        own = path.relative_to(ROOT / "torchsep").parts[0].removesuffix(".py")
        for dotted, listed in re.findall(
            r"from torchsep(?:\.(\w+)\S* import| import (.+))", path.read_text()
        ):
            for name in [dotted] if dotted else listed.split(", "):
                if (own, name) not in OWN_FORMATS:
                    assert level.get(name, 0) <= level[own], f"{path} imports {name}"
