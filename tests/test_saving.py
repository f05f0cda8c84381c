"""A module is its configuration and its buffers, and saves as plain values and public classes."""

import copy
import io
import pickle

import pytest
import torch

import torchsep
from tests.helpers import quick
from torchsep import Enhancer, Turn


def reloaded(value):
    """Load it again, allowing no class of torchsep's but the public ones."""

    class PublicOnly(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("torchsep"):
                assert name in torchsep.__all__, f"{module}.{name}"
                assert module.count(".") <= 1, f"{module}.{name}"
            return found

    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


def test_a_separator(scene, library):
    separator = quick(library=library, speakers=scene.speakers[::-1], noise=True, n_bases=7)
    again = reloaded(separator.replay())
    assert again.configuration == separator.configuration
    assert again._replayer is not None
    assert torch.equal(again(scene.mixture[:, :20000]), separator(scene.mixture[:, :20000]))
    options = reloaded(quick().compile(mode="default")).configuration.compiler.options
    assert options == {"dynamic": True, "mode": "default"}


def test_an_enhancer(library):
    enhancer = Enhancer(8000, "fast", library=library, repair=False, mask_floor=0.5)
    again = reloaded(enhancer)
    assert again.configuration == enhancer.configuration
    assert torch.equal(again.voiceprints, library.voiceprints)


def test_results(scene, library):
    result = quick().separate(scene.mixture[:, :30000] * torch.tensor([[1], [-1]]))
    again, turn, voices = reloaded([result, Turn("ada", 0, 1, words="yes"), library])
    assert (again.rig, again.model.grid) == (result.rig, result.model.grid)
    assert [finding.kind for finding in again.rig.findings] == ["polarity"]
    assert (turn.words, voices.names) == ("yes", library.names)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_assigning_to_a_copy_changes_that_one_alone(scene, copied):
    separator, mixture = quick(), scene.mixture[:, :20000]
    changed = copied(separator)
    changed.n_sources = 2
    assert (len(separator(mixture)), len(changed(mixture))) == (3, 2)
    assert torch.equal(torch.export.export(changed, (mixture,)).module()(mixture), changed(mixture))
