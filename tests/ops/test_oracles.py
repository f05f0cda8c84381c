"""WPE and the beamformer against other libraries'."""

import pytest
import torch
from nara_wpe.wpe import wpe_v8
from torch.testing import assert_close
from torchaudio.functional import mvdr_weights_souden, psd

from tests.helpers import noise
from torchsep.ops import beamforming, wpe


@pytest.mark.parametrize(("n_taps", "delay", "n_iterations"), [(4, 2, 1), (7, 3, 3)])
def test_wpe_is_nara_wpes(n_taps, delay, n_iterations):
    dry = noise(5, 3, 400, dtype=torch.cdouble) * noise(5, 1, 400, seed=1).exp()
    spectrum = dry + 0.6 * dry.roll((1, 4), (1, 2))
    expected = wpe_v8(spectrum.numpy(), taps=n_taps, delay=delay, iterations=n_iterations)
    found = wpe.dereverberated(spectrum, n_taps, delay, n_iterations, floor=0.0, loading=0.0)
    assert_close(found, torch.from_numpy(expected), rtol=1e-6, atol=1e-6)


def test_the_beamformer_is_torchaudios():
    spectrum, mask = noise(5, 4, 99, dtype=torch.cdouble), noise(5, 99, seed=1).double().sigmoid()
    target, rest = (beamforming.masked_covariance(spectrum, one) for one in (mask, 1 - mask))
    assert_close(target, psd(spectrum.transpose(0, 1), mask, normalize=False))
    expected = mvdr_weights_souden(target, rest, 2, diagonal_loading=False, eps=0)
    assert_close(beamforming.souden(target, rest, loading=0.0)[..., 2], expected)


def test_the_principal_beam_passes_a_point_source_unchanged():
    source, roots = noise(5, 4, 1, dtype=torch.cdouble), noise(5, 4, 9, seed=1, dtype=torch.cdouble)
    target = source @ source.mH
    beam = beamforming.principal(
        beamforming.souden(target, roots @ roots.mH), target, torch.tensor([1])
    )
    assert_close(beam.mH @ source, source[:, 1:2], rtol=0.01, atol=0)
