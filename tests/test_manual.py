"""Run the notebooks, and the examples in the README and the docs."""

import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, write
from torchsep import demo_speech
from torchsep.arguments.presets import PRESETS
from torchsep.cli.main import main
from torchsep.cli.parser import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchsep ")]


@pytest.fixture
def examples_folder(tmp_path, monkeypatch, scene):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    for name in ("talk.flac", "recordings/monday/a.wav"):
        write(tmp_path / name, scene.mixture)
    (tmp_path / "wav.scp").write_text("first talk.flac\n")
    for number, image in enumerate(scene.images, 1):
        write(tmp_path / f"true_{number}.wav", image)
    for name, (speech,) in zip(("ada", "bo", "cy"), demo_speech().values(), strict=False):
        write(tmp_path / "speakers" / name / "a.wav", speech)
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda page: page.name,
)
def test_examples_run(page, examples_folder):
    for arguments in commands(page):
        if arguments[0] == "bench":  # slow, and run by its own test
            assert build_parser().parse_args(arguments).command == "bench"
            continue
        globbed = [
            sorted(map(str, examples_folder.glob(one))) if "*" in one else [one]
            for one in arguments
        ]
        assert main([one for group in globbed for one in group]) == 0
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_documented_settings_are_the_presets():
    text = (ROOT / "docs" / "python.md").read_text()
    for name in vars(PRESETS["paper"]):
        values = " | ".join(str(getattr(preset, name)) for preset in PRESETS.values())
        assert f"| `{name}` | {values} |" in text


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook_runs(path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300).execute()
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
