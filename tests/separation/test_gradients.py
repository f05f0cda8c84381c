import copy

import pytest
import torch
from torch import nn

from tests.helpers import PRESETS, noise, quick
from torchsep.metrics import image_sdr


@pytest.fixture
def short(scene):
    return scene.mixture[:, 8000:24000].clone().requires_grad_()


@pytest.mark.parametrize("preset", PRESETS[:3])
def test_gradients_reach_the_mixture_and_the_bases(scene, short, library, preset):
    separator = quick(preset, library=library, speakers=scene.speakers)
    separator.bases = nn.Parameter(separator.bases)
    separator(short)[0].square().sum().backward()
    for gradient in (short.grad, separator.bases.grad):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.parametrize("preset", PRESETS[:3])
@pytest.mark.parametrize("n_channels", [2, 3])
@pytest.mark.parametrize("n_loud", [0, 3000])
def test_gradients_are_finite_on_silence(preset, n_channels, n_loud):
    mixture = (noise(n_channels, 16000) * (torch.arange(16000) < n_loud)).requires_grad_()
    quick(preset)(mixture)[0].sum().backward()
    assert mixture.grad.isfinite().all()


def test_a_library_whose_bases_are_a_parameter(scene, short, library):
    learned = copy.copy(library)
    learned.bases = nn.Parameter(library.bases.clone())
    separator = quick(library=learned, speakers=scene.speakers)
    assert next(separator.parameters()) is learned.bases
    separator(short)[0].square().sum().backward()
    assert learned.bases.grad.flatten(1).any(1).tolist() == [True, True, True, False]


def test_memory_does_not_grow_with_the_iteration_count(short):
    def n_saved(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()), lambda x: x
        ):
            quick(**options)(short)
        return sum(sizes)

    assert (
        n_saved(n_iterations=3)
        == n_saved(n_iterations=9)
        < n_saved(n_iterations=9, grad_iterations=4)
    )


@pytest.mark.parametrize("preset", PRESETS[:3])
def test_the_gradient_to_masks_is_the_true_one(scene, preset):
    mixture = scene.mixture[:, 8000:12000].double()
    separator = quick(preset, window=0.032, n_first_iterations=1)
    masks = noise(3, *separator.stft(mixture).shape[-2:], dtype=torch.float64).sigmoid()
    weights = noise(3, 2, 4000, seed=2)

    def loss(masks):
        return (separator(mixture, masks=masks) * weights).sum()

    (gradient,) = torch.autograd.grad(loss(masks.requires_grad_()), masks)
    for seed in (1, 3, 4):
        step = 1e-6 * noise(*masks.shape, seed=seed) * masks.detach()
        slope = (loss(masks + step) - loss(masks - step)) / 2
        assert (gradient * step).sum().item() == pytest.approx(slope.item(), rel=1e-3)


@pytest.mark.parametrize("preset", PRESETS[:3])
@pytest.mark.parametrize("n_loud", [0, 3000, 16000])
def test_the_gradient_to_masks_is_finite_on_silence_and_for_an_empty_mask(preset, n_loud):
    mixture, separator = noise(2, 16000) * (torch.arange(16000) < n_loud), quick(preset)
    masks = noise(3, *separator.stft(mixture).shape[-2:]).clamp_min(0)
    masks[2] = 0
    separator(mixture, masks=masks.requires_grad_())[0].square().sum().backward()
    assert masks.grad.isfinite().all()


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel = nn.Parameter(torch.full((1, 1, 9, 9), 1 / 81))

    def forward(self, power):
        logs = power.log().flatten(0, 1)[:, None]
        return nn.functional.conv2d(logs, self.kernel, padding=4).view_as(power).exp()


def test_a_network_trained_through_the_separator_improves_on_unseen_audio(scene):
    separator = quick(source_model=Smoother(), window=0.064)
    training, unseen = scene.images[..., :32000], scene.images[..., 48000:80000]
    optimiser = torch.optim.Adam(separator.parameters(), 2e-3)

    def loss(images):
        return -image_sdr(images, separator(images.sum(0))).mean()

    before = loss(unseen).item()
    for _ in range(15):
        optimiser.zero_grad()
        loss(training).backward()
        optimiser.step()
    assert loss(unseen).item() < before - 0.2
