"""Long clips are worked through in pieces, which must change nothing but the temporaries' size."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import closeness, quick
from torchsep.runtime import pieces

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("preset", "n_copies", "options"),
    [
        ("fast", 1, {}),
        ("balanced", 1, {}),
        ("paper", 1, {}),
        ("fast", 3, {"noise": True}),
        ("balanced", 1, {"moving": True}),
    ],
)
def test_pieces_give_the_images_of_the_whole(scene, monkeypatch, preset, n_copies, options):
    copies = [scene.images.roll(n * n, -1)[:, n % 2] for n in range(2 * n_copies)]
    mixture = torch.stack(copies, 1).sum(0)[:, :48000].double()
    separator = quick(preset, **options)
    whole = separator(mixture)
    monkeypatch.setattr(pieces, "PIECE", 15000)
    assert closeness(whole, separator(mixture)) > 100


def test_pieces_give_the_gradient_of_the_whole(scene, monkeypatch):
    mixture, found = scene.mixture[:, :16000].double().requires_grad_(), []
    for size in (pieces.PIECE, 8000):
        monkeypatch.setattr(pieces, "PIECE", size)
        found += torch.autograd.grad(quick()(mixture)[0].square().sum(), mixture)
    assert closeness(*found) > 100


class Allocations(TorchDispatchMode):
    """Sums the bytes of new tensors that glibc would map afresh, but not those on huge pages."""

    total = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func._schema.is_mutable:
            sizes = (one.nbytes for one in tree_leaves(result) if isinstance(one, torch.Tensor))
            self.total += sum(size for size in sizes if size > 32 * 2**20)
        return result


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_a_long_call_allocates_nothing_large_but_its_result(scene, preset):
    with Allocations() as allocations:
        images = quick(preset)(scene.mixture.tile(17))
    assert allocations.total == images.nbytes
