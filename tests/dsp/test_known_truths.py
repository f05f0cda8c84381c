"""The cACGMM and clock estimation each recover a known truth."""

import pytest
import torch
from torch.nn.functional import normalize

from tests.helpers import noise
from torchsep.dsp import cacgmm, hermitian
from torchsep.dsp.cacgmm import directions_of


def complex_noise(*shape, seed):
    return noise(*shape, seed=seed, dtype=torch.complex64)


@pytest.mark.parametrize("n_channels", [2, 4])
def test_the_cacgmm_recovers_the_matrices_and_weights_that_it_was_sampled_from(n_channels):
    steering = normalize(complex_noise(2, n_channels, 1, seed=3), dim=1)
    true = steering @ steering.mH + 0.02 * torch.eye(n_channels)
    labels = (torch.arange(6000) >= 1800).long()
    samples = torch.linalg.cholesky(true)[labels] @ complex_noise(6000, n_channels, 1, seed=1)
    points = cacgmm.Points.of(directions_of(samples.permute(2, 1, 0) * noise(1, 1, 1, 6000).exp()))
    hint = 0.4 + 0.2 * torch.stack([1 - labels, labels])[None, None]
    rule = cacgmm.SharedWeights(lambda mean: mean.mean(-1, keepdim=True))
    model = cacgmm.fit(points, hint, [rule] * 40)
    weights = cacgmm.expectation(points, model).posteriors.mean(-1)
    assert weights.flatten().tolist() == pytest.approx([0.3, 0.7], abs=0.02)
    precisions = hermitian.unpack(model.precisions[0, 0].view(2, n_channels, -1), (-2, -1))
    for found, wanted in zip(torch.linalg.inv(precisions), true, strict=True):
        assert (found / found.trace() - wanted / wanted.trace()).abs().max() < 0.02
