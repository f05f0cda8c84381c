"""What the released manuals show goes on working."""

from pathlib import Path

import pytest

from tests.examples import blocks, commands
from tests.helpers import ROOT
from tests.released.interface import interface

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
PAGES = dict(page.split("\n", 1) for page in (HERE / "manual.md").read_text().split("\n## ")[1:])


def is_still_shown(name):
    """Say whether today's page has all of those examples, so that its own test runs them."""
    path = ROOT / ("README.md" if name == "README" else f"docs/{name}.md")
    then, now = PAGES[name], path.read_text() if path.exists() else ""
    has_commands = all(command in commands(now) for command in commands(then))
    return has_commands and set(blocks(then, "python")) <= set(blocks(now, "python"))


@pytest.mark.parametrize("name", [name for name in PAGES if not is_still_shown(name)])
def test_its_examples_run(name, run_page):
    run_page(PAGES[name])


def test_every_released_name_argument_and_flag_is_there():
    """interface.txt lists those of f0c246b, without the members that its manual did not show."""
    released = (HERE / "interface.txt").read_text().splitlines()
    assert len(released) > 400
    assert not set(released) - set(interface())
