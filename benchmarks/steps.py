"""The hot steps, each beside its peers, on one plane: 3 sources, 2 microphones, 1025 x 313."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from benchmarks import peers
from benchmarks.peers import Work
from tests import plain
from torchsep.dsp import hermitian, nmf, wiener
from torchsep.runtime.compiling import Fuse

N_SOURCES, N_BINS, N_FRAMES, N_BASES = 3, 1025, 313, 35
BETA, NMF_ITERATIONS = 0.6, 9  # torchnmf also computes its loss on every tenth iteration


@dataclass
class Contest:
    """One piece of work: ours, given a way to fuse steps, and each peer's."""

    name: str
    ours: Callable[[Fuse], Work]
    peers: dict[str, Callable[[], Work]]
    targets: tuple[float | None, float | None]  # eager, compiled
    least_bytes: float = 0  # that must be read and written
    flops: float = 0  # in matrix products
    compiles: bool = True


def step_contests(device: torch.device) -> list[Contest]:
    generator = torch.Generator().manual_seed(0)
    shape = (1, N_SOURCES, 2, N_BINS, N_FRAMES)
    images = torch.randn(shape, generator=generator, dtype=torch.cfloat).to(device)
    spectrum = images.sum(1)
    mixture, vectors = hermitian.to_vectors(spectrum), hermitian.to_vectors(images)
    prepared = wiener.prepared(mixture)
    variances = hermitian.powers(vectors).mean(2)
    spatial = hermitian.sum_outers(vectors, variances.reciprocal() / N_FRAMES)
    matrices = hermitian.unpack(spatial)[0, ..., 0].movedim(-1, 1).contiguous()
    weights, plane = variances.rsqrt(), 4 * N_BINS * N_FRAMES

    def e_step(fuse: Fuse) -> Work:
        return partial(fuse(wiener.expect), prepared, variances, spatial, False)

    def e_step_and_sum(fuse: Fuse) -> Work:
        def work() -> object:
            excess, _ = fuse(wiener.expect)(prepared, variances, spatial, False)
            return wiener.sum_posterior(excess, variances, spatial, weights)

        return work

    plain_e_step = partial(plain.posterior, spectrum[0], variances[0], matrices)

    def plain_sum() -> object:
        return (weights[0, ..., None, None] * plain_e_step()).sum(2)

    def em(fuse: Fuse) -> Work:
        return partial(fuse(wiener.em_step), mixture, variances, spatial)

    target = variances[:, :1].contiguous()
    bases = torch.rand(1, 1, N_BINS, N_BASES, generator=generator).to(device)
    activations = torch.rand(1, 1, N_BASES, N_FRAMES, generator=generator).to(device)
    floor, active = torch.full_like(target[..., :1], 1e-9), torch.ones_like(target[..., :1, :])

    def factorise(fuse: Fuse) -> Work:
        def work() -> object:
            left, right = bases, activations
            for _ in range(NMF_ITERATIONS):
                left, right = fuse(nmf.update_both)(target, left, right, BETA, floor, active)
            return left

        return work

    em_peers: dict[str, Callable[[], Work]] = {
        "norbert": lambda: peers.norbert_em(spectrum[0].cpu(), images[0].cpu()),
        "Open-Unmix": partial(peers.open_unmix_em, spectrum[0], images[0]),
    }
    torchnmf = partial(peers.torchnmf_iterations, target[0, 0], N_BASES, BETA, NMF_ITERATIONS)
    products = NMF_ITERATIONS * 6 * 2 * N_BINS * N_FRAMES * N_BASES
    return [
        Contest("E-step", e_step, {"plain linalg.inv": lambda: plain_e_step}, (12, 50), 17 * plane),
        Contest(
            "E-step and the sum for R",
            e_step_and_sum,
            {"plain linalg.inv": lambda: plain_sum},
            (None, None),
            27 * plane,
        ),
        Contest("Wiener EM iteration", em, em_peers, (8, 25), 10 * plane),
        Contest(
            f"{NMF_ITERATIONS} beta-NMF iterations",
            factorise,
            {"torchnmf": torchnmf},
            (1.5, 2),
            0,
            products,
        ),
    ]
