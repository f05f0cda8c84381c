"""Every fast step against the plain float64 transcription."""

import pytest
import torch
from torch.testing import assert_close

from tests.dsp import plain
from tests.helpers import noise
from torchsep import functional
from torchsep.dsp import hermitian, nmf, wiener
from torchsep.dsp.linalg import assignment_without_waiting, best_assignment
from torchsep.dsp.stft import Grid, istft, stft
from torchsep.runtime import pieces
from torchsep.separation import sources
from torchsep.separation.model import expect
from torchsep.separation.observation import Recording
from torchsep.separation.settings import PRESETS

CHANNELS = pytest.mark.parametrize("n_channels", [2, 3, 8, 16])
BETAS = pytest.mark.parametrize("beta", [-0.5, 0, 0.3, 0.5, 0.75, 1, 1.4, 2])
NO_FLOOR, ALL_ACTIVE = torch.zeros(()), torch.ones(())


def positive(*shape, seed=0):
    return noise(*shape, seed=seed, dtype=torch.float64).square() + 0.1


def model(n_channels, n_bins=5, n_frames=7):
    roots = noise(3, n_bins, n_channels, n_channels + 2, dtype=torch.cdouble)
    x = noise(n_channels, n_bins, n_frames, seed=1, dtype=torch.cdouble)
    return x, positive(3, n_bins, n_frames), roots @ roots.mH


def planes(R):
    return hermitian.pack(R).movedim(-3, -1)[..., None]


def matrices(spatial):
    return hermitian.unpack(spatial)[..., 0].movedim(-1, -3)


@pytest.mark.parametrize(
    "grid", [Grid(16000, 512, 256), Grid(16000, 510, 170), Grid(8000, 400, 150)]
)
@pytest.mark.parametrize("length", [1, 300, 4097])
def test_stft_inverts(grid, length):
    waveform = noise(2, length, dtype=torch.float64)
    assert_close(istft(stft(waveform, grid), grid, length), waveform)


def test_stft_is_torchs():
    waveform, window = noise(8192), torch.hann_window(2048)
    expected = torch.stft(
        waveform, 2048, 1024, window=window, pad_mode="constant", return_complex=True
    )
    assert_close(stft(waveform, Grid.from_seconds(16000, 0.128, 0.064)), expected)


@CHANNELS
def test_inverse_and_likelihood(n_channels):
    x, v, R = model(n_channels)
    assert_close(functional.hermitian_inverse(R), torch.linalg.inv(R))
    cost = wiener.negative_log_likelihood(hermitian.to_vectors(x), v, planes(R))
    assert_close(cost, plain.negative_log_likelihood(x, v, R))


@CHANNELS
@pytest.mark.parametrize("mu", [0, 0.1])
def test_wiener_filter(n_channels, mu):
    x, v, R = model(n_channels)
    assert_close(functional.wiener_filter(x, v, R, mu), plain.images(x, v, R, mu))


def test_smoothed_covariance():
    x, _, _ = model(3)
    column = x.permute(1, 2, 0)[..., None]
    assert_close(functional.covariance(x), plain.neighbourhood_mean(column @ column.mH))


@CHANNELS
@pytest.mark.parametrize("preset", ["paper", "balanced"])
def test_posterior(n_channels, preset, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE", 50)
    waveform = noise(1, n_channels, 50, dtype=torch.float64)
    observation = Recording(waveform, None, 16000).on(Grid(16000, 16, 8))
    x = hermitian.from_vectors(observation.spectrum[0])
    _, v, R = model(n_channels, *observation.power.shape[-2:])
    settings, weights = PRESETS[preset], positive(*v.shape, seed=2)
    expected = plain.posterior(x, v, R, settings.smoothing)
    found = expect(observation, v[None], planes(R)[None], settings)
    powers = expected.diagonal(0, -2, -1).real.movedim(-1, 1)
    if settings.pool_channels:
        powers = (powers / R.diagonal(0, -2, -1).real.mT[..., None]).mean(1, keepdim=True)
    assert_close(found.powers[0], powers)
    assert_close(
        matrices(found.sum(weights[None])[0]), (weights[..., None, None] * expected).sum(2)
    )


@BETAS
def test_activation_update(beta):
    V, r, U, W = positive(3, 5, 7), positive(3, 5, seed=1), positive(5, 4), positive(4, 7, seed=2)
    target, weights = nmf.pool_channels(V, r[..., None], beta)
    found = nmf.update_activations(target, U, W, beta, NO_FLOOR, weights)
    assert_close(found, plain.update_activations(V, r, U, W, beta))


@BETAS
@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
def test_spatial_update_in_closed_form(beta, dtype):
    V, r = noise(5, 7, dtype=dtype).square(), noise(5, seed=1, dtype=dtype).square()
    U, W = positive(5, 4), positive(4, 7, seed=2)
    found = (V * nmf.frame_weights(U @ W, beta, ALL_ACTIVE)).sum(-1)
    assert_close(found, plain.update_spatial(V, r, U, W, beta))


@BETAS
def test_extraction(beta):
    observation = Recording(noise(1, 2, 50, dtype=torch.float64), None, 16000).on(
        Grid(16000, 16, 8)
    )
    observation.floor, (n_bins, n_frames) = NO_FLOOR, observation.power.shape[-2:]
    V, U, W = positive(2, n_bins, n_frames), positive(n_bins, 4), positive(4, n_frames, seed=1)
    factors = sources.Factors(U[None, None], W[None, None], torch.ones(()))
    found = sources.extract(sources.Target(observation, V[None, None], 0), factors, 2, beta)
    U, W = plain.extraction_step(V, *plain.extraction_step(V, U, W, beta), beta)
    assert_close(found.bases[0, 0], U)
    assert_close(found.activations[0, 0], W.mean(0))


@BETAS
def test_detection(beta):
    V, U, d, W = positive(2, 5, 7), positive(5, 6), positive(2, 6, seed=1), positive(6, 7, seed=2)
    gains, activations = nmf.update_detection(V, U, d[..., None], W[None], beta, NO_FLOOR)
    assert_close((gains[..., 0], activations[0]), plain.detection_step(V, U, d, W, beta))


@pytest.mark.parametrize("beta", [0, 0.3, 0.6, 1, 1.5, 2])
def test_updates_do_not_raise_the_divergence(beta):
    V, U, W = positive(20, 30), positive(20, 4, seed=1), positive(4, 30, seed=2)
    costs = [functional.beta_divergence(V, U @ W, beta).sum()]
    for _ in range(10):
        W = functional.update_activations(V, U, W, beta)
        costs.append(functional.beta_divergence(V, U @ W, beta).sum())
        U = functional.update_bases(V, U, W, beta)
        costs.append(functional.beta_divergence(V, U @ W, beta).sum())
        U = U * (V * nmf.frame_weights(U @ W, beta, ALL_ACTIVE)).sum(-1, keepdim=True)
        costs.append(functional.beta_divergence(V, U @ W, beta).sum())
    assert (torch.stack(costs).diff() <= 1e-9).all()
    assert costs[-1] < 0.7 * costs[0]


@pytest.mark.parametrize("beta", [0, 1])
def test_divergence_is_continuous_in_beta(beta):
    a, b = positive(9), positive(9, seed=1)
    near = functional.beta_divergence(a, b, beta + 1e-7)
    assert_close(functional.beta_divergence(a, b, beta), near, rtol=1e-4, atol=1e-6)


def sampled(n_channels, n_frames):
    _, _, R = model(n_channels, 2)
    v = noise(3, 2, n_frames, dtype=torch.float64).mul(2).exp()
    white = noise(3, 2, n_channels, n_frames, seed=3, dtype=torch.cdouble)
    return (torch.linalg.cholesky(R) @ white * v.sqrt()[:, :, None]).sum(0).transpose(0, 1), v, R


@pytest.mark.parametrize("n_channels", [2, 4])
def test_sampled_covariances_are_recovered(n_channels):
    x, v, R = sampled(n_channels, 6000)
    spatial, mixture = planes(torch.eye(n_channels).to(R).expand_as(R)), hermitian.to_vectors(x)
    for _ in range(60):
        excess, _ = wiener.expect(wiener.prepared(mixture), v, spatial, True)
        spatial = wiener.sum_posterior(excess, v, spatial, nmf.frame_weights(v, 0, ALL_ACTIVE))
    assert (matrices(spatial) - R).norm() < 0.07 * R.norm()


def test_em_raises_the_likelihood():
    x, v, R = sampled(3, 200)
    v, costs = torch.ones_like(v), []
    for _ in range(6):
        costs.append(plain.negative_log_likelihood(x, v, R).sum())
        v, R = functional.wiener_em(x, v, R)
    assert (torch.stack(costs).diff() < 0).all()


@pytest.mark.parametrize("n_channels", [2, 3])
def test_gradcheck_of_the_filter(n_channels):
    x, v, R = (one.requires_grad_() for one in model(n_channels, 2, 4))

    def refined(x, v, R):
        return functional.wiener_filter(x, *functional.wiener_em(x, v, (R + R.mH) / 2), 0.1)

    assert torch.autograd.gradcheck(refined, (x, v, R), fast_mode=True)
    assert torch.autograd.gradcheck(functional.covariance, (x,), fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda R: functional.hermitian_inverse(R + R.mH), (R,), fast_mode=True
    )


@pytest.mark.parametrize("update", [functional.update_activations, functional.update_bases])
@pytest.mark.parametrize("beta", [0, 0.6, 0.75])
def test_gradcheck_of_the_updates(update, beta):
    inputs = [positive(*shape).requires_grad_() for shape in ((4, 5), (4, 2), (2, 5))]
    assert torch.autograd.gradcheck(lambda *tensors: update(*tensors, beta), inputs)


@pytest.mark.parametrize("assign", [best_assignment, assignment_without_waiting])
def test_assignment_is_exact_where_greedy_fails(assign):
    assert assign(torch.tensor([[10.0, 9], [8, 0]])).tolist() == [1, 0]
    assert assign(torch.tensor([[[10.0, 9, 0], [9, 0, 1]]])).tolist() == [[1, 0]]
    assert assign(torch.tensor([[torch.nan, 1], [-torch.inf, 2]])).tolist() == [0, 1]


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (3, 8), (9, 9), (12, 14)])
def test_a_device_assigns_as_well_as_scipy_does_even_among_ties(shape):
    scores = torch.cat([noise(50, *shape), noise(50, *shape, seed=1).round()])
    found, best = assignment_without_waiting(scores), best_assignment(scores)
    assert (found.sort().values.diff() > 0).all()
    assert_close(*(scores.gather(-1, picks[..., None]).sum(1) for picks in (found, best)))


def test_delays():
    dry = noise(2, 32000) * (noise(2, 16, seed=1) > 0).repeat_interleave(2000, -1)
    mixture = torch.stack([dry.sum(0), dry[0].roll(5) + dry[1].roll(-9)])
    delays = functional.estimate_delays(mixture, 2, 16000)[:, 1].sort().values
    assert_close(16000 * delays, torch.tensor([-9.0, 5.0]), atol=0.3, rtol=0)
    correlations, lags = functional.gcc_phat(stft(mixture, Grid(16000, 1024, 512)), 16000)
    assert round(16000 * lags[correlations[0].argmax()].item()) in (-9, 5)
