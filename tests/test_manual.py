"""Run the notebooks, and the examples in the README and the docs."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT
from torchsep.meeting.settings import MEETING_PRESETS
from torchsep.separation.settings import PRESETS

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [one for one in PAGES if re.search("```(python|sh)", one.read_text())],
    ids=lambda page: page.name,
)
def test_examples_run(page, run_page):
    run_page(page.read_text())


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (path := page.parent / (target or page.name)).exists(), target
        assert not anchor or anchor in anchors_of(path), f"{target}#{anchor}"


def shown(value):
    return str(round(value, 4) if isinstance(value, float) else value)


@pytest.mark.parametrize("presets", [PRESETS, MEETING_PRESETS])
def test_documented_settings_are_the_presets(presets):
    text = (ROOT / "docs" / "settings.md").read_text()
    for name in vars(presets["fast"]):
        values = " | ".join(shown(getattr(preset, name)) for preset in presets.values())
        assert f"| `{name}` | {values} |" in text


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook_runs(path, request):
    if "whisper" in path.read_text():
        request.getfixturevalue("tiny")  # it skips where models cannot be downloaded
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300).execute()
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
