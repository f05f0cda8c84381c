"""WPE and the beamformer against other libraries'."""

import pytest
import torch
from nara_wpe.wpe import wpe_v8
from torch.testing import assert_close
from torchaudio.functional import mvdr_weights_souden, psd

from tests.helpers import noise
from torchsep.dsp import beamforming, linalg, wpe


@pytest.mark.parametrize(("n_taps", "delay", "n_iterations"), [(4, 2, 1), (7, 3, 3)])
def test_wpe_is_nara_wpes(n_taps, delay, n_iterations):
    dry = noise(5, 3, 400, dtype=torch.cdouble) * noise(5, 1, 400, seed=1).exp()
    spectrum = dry + 0.6 * dry.roll((1, 4), (1, 2))
    expected = wpe_v8(spectrum.numpy(), taps=n_taps, delay=delay, iterations=n_iterations)
    how = wpe.Prediction(n_taps, delay, n_iterations, floor=0.0, loading=0.0)
    found = wpe.dereverberated(spectrum, [(slice(None), how)])
    assert_close(found, torch.from_numpy(expected), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n_channels", [2, 5])
def test_echoes_are_subtracted_in_place_as_by_one_product(n_channels):
    spectrum = noise(3, n_channels, 90, dtype=torch.cdouble)
    bands = (slice(1), wpe.Prediction(4, 2)), (slice(1, 2), wpe.Prediction(2, 2))
    expected, above = wpe.dereverberated(spectrum, bands), spectrum[2].clone()
    assert not torch.allclose(spectrum[:2], expected[:2])
    wpe.dereverberated_(spectrum[:, None], bands)
    assert torch.equal(spectrum[2], above)
    assert_close(spectrum, expected)


def test_the_beam_to_a_point_source_is_torchaudios_and_passes_it_unchanged():
    spectrum, mask = noise(5, 4, 99, dtype=torch.cdouble), noise(5, 99, seed=1).double().sigmoid()
    rest = beamforming.masked_covariance(spectrum, mask)
    assert_close(rest, psd(spectrum.transpose(0, 1), mask, normalize=False))
    source = noise(5, 4, 1, seed=2, dtype=torch.cdouble)
    target = beamforming.normalised(source @ source.mH)
    beam = beamforming.steered(target, beamforming.noise_precisions(rest, 0.0), torch.tensor(2))
    expected = mvdr_weights_souden(target, rest, 2, diagonal_loading=False, eps=0)
    assert_close(beam[..., 0], expected, rtol=0.001, atol=0)
    assert_close(beam.mH @ source, source[:, 2:3], rtol=0.001, atol=0)


@pytest.mark.parametrize("n_channels", [1, 2, 5])
@pytest.mark.parametrize("count", [3, linalg.FEW])
def test_precisions_and_their_forms_are_lapacks(n_channels, count):
    spectrum = noise(count, 2, n_channels, 20, dtype=torch.cdouble)
    covariances = beamforming.normalised(spectrum @ spectrum.mH)
    expected = covariances.inverse() * covariances.det()[..., None, None] ** (1 / n_channels)
    assert_close(found := beamforming.precisions(covariances, 0.0), expected)
    forms = (spectrum.mH @ expected @ spectrum).diagonal(0, -2, -1).real
    assert_close(beamforming.quadratic_forms(found, spectrum), forms)


@pytest.mark.parametrize("n_channels", [2, 8, 16])
def test_sweeps_are_accurate_on_nearly_singular_matrices(n_channels):
    source = noise(2 * linalg.FEW, n_channels, 1, dtype=torch.cdouble)
    loading = beamforming.LOADING * torch.eye(n_channels)
    matrices = beamforming.normalised(source @ source.mH) + loading
    found, expected = linalg.unit_inverse(matrices.cfloat()), linalg.unit_inverse(matrices)
    errors = torch.linalg.matrix_norm(found - expected) / torch.linalg.matrix_norm(expected)
    assert errors.max() < 0.02


def test_a_system_on_real_planes_has_the_complex_solution():
    past, rows = noise(4, 6, 30, dtype=torch.cdouble), noise(4, 2, 6, seed=1, dtype=torch.cdouble)
    matrices = past @ past.mH
    assert_close(linalg.right_divided_as_real(rows, matrices), rows @ matrices.inverse())


@pytest.mark.parametrize("size", [3, 17, 40])
def test_division_by_definite_matrices_and_its_gradient(size):
    frames, rows = (noise(5, *shape, dtype=torch.cdouble) for shape in ((size, 99), (2, size)))
    frames.requires_grad_()
    found = linalg.right_divided(rows, frames @ frames.mH)
    expected = rows @ (frames @ frames.mH).inverse()
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.abs().sum(), frames) for x in (found, expected)))


def test_a_matrix_that_rounding_left_indefinite_still_predicts():
    past = noise(200, 40, 1, dtype=torch.cfloat) * noise(200, 1, 300, seed=1, dtype=torch.cfloat)
    covariance = past @ past.mH
    assert torch.linalg.cholesky_ex(covariance).info.all()
    filters = linalg.right_divided(past[:, :2] @ past.mH, covariance)
    assert (filters @ past - past[:, :2]).norm() < 1e-3 * past[:, :2].norm()
