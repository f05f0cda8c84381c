"""What release 0.1 (commit c536466) saved goes on working. It made the files in 0_1/."""

import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import closeness, sdr
from torchsep import Library, Separator
from torchsep.cli.main import main

HERE = Path(__file__).parent / "0_1"


def test_a_saved_separator_runs(scene):
    separator = torch.load(HERE / "blind.pt", weights_only=False)
    assert "n_bases=9" in repr(separator)
    assert "seed=1, compiled=True" in repr(separator)
    separator.configuration.compiler.failed = True  # compiling has tests of its own
    assert sdr(scene.images, separator.separate(scene.mixture).images) > 10


def test_a_saved_library_module_and_state_dict_agree(scene):
    saved = torch.load(HERE / "with_library.pt", weights_only=False)
    library = Library.load(HERE / "library_version_1.safetensors")
    fresh = Separator(3, 16000, library=library, **vars(saved["module"].settings))
    fresh.bases.fill_(1)
    fresh.load_state_dict(saved["state"])
    assert torch.equal(fresh.bases, library.bases)
    old, new = (one.separate(scene.mixture) for one in (saved["module"], fresh))
    assert sdr(scene.images, old.images) > 7
    assert sdr(old.images, new.images) > 15
    assert closeness(scene.mixture, old.images.sum(0)) > 100


@pytest.mark.parametrize("given", ["x", "b.wav --preset fast --window 0.1 --n-bases 5"])
def test_a_finished_output_folder_resumes(tmp_path, monkeypatch, capsys, given):
    monkeypatch.chdir(shutil.copytree(HERE / "corpus", tmp_path / "corpus"))
    command = f"separate {given} -n 2 -o out --format wav16".split()
    assert main(command) == 0
    assert "0 separated, 1 already done" in capsys.readouterr().out
    for change in ("--noise", "--n-bases=6"):
        assert main([*command, change]) == 1
        assert "other settings" in capsys.readouterr().err
