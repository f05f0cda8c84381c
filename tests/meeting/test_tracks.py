"""`Enhancer` on batches, from activity and masks."""

import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.pipelines import blurred
from tests.helpers import closeness, late, noise, turn_sdr
from tests.rig.test_changes import out
from torchsep import Enhancer, RigWarning
from torchsep.dsp import cacgmm, wpe
from torchsep.meeting import masks as guided
from torchsep.meeting import segments, tracks

FAST = Enhancer(16000, "fast")
PRESETS = "fast", "balanced"
WAYS = "activity", "masks", "start"


def activity_of(meeting):
    """Give 100 frames a second, and each turn's row and samples."""
    speakers, places = sorted({turn.speaker for turn in meeting.turns}), []
    activity = torch.zeros(3, meeting.mixture.shape[-1] // 160)
    for who, start, end in meeting.turns:
        first, last = round(100 * start), round(100 * end)
        activity[speakers.index(who), first:last] = 1
        places.append((speakers.index(who), slice(160 * first, 160 * last)))
    return activity, places


def early(meeting):
    return torch.stack([images[0] for images in meeting.early.values()])


def turns_at(places):
    return [(str(row), samples.start / 16000, samples.stop / 16000) for row, samples in places]


def guide_for(enhancer, mixture, way):
    """Make random activity or masks for three speakers, and the call that takes them."""
    shape = [mixture.shape[-1] // 160] if way == "activity" else enhancer.stft(mixture).shape[-2:]
    guide = noise(*mixture.shape[:-2], 3, *shape, dtype=mixture.dtype).sigmoid()

    def call(mixture, guide, **more):
        more |= {"activity": guide} if way == "activity" else {"masks": guide}
        return enhancer(mixture, refine=way == "start", **more)

    return guide if way == "activity" else guide / 2, call


@pytest.fixture
def mixture(meeting):
    return meeting.mixture[:, : meeting.mixture.shape[-1] // 160 * 160]


@pytest.fixture
def short(meeting):
    return meeting.mixture[:, 48000:80000].clone()


@pytest.mark.parametrize("preset", PRESETS)
def test_turns_as_activity_give_the_same_waveforms_and_silence_between(meeting, mixture, preset):
    (activity, places), enhancer = activity_of(meeting), Enhancer(16000, preset)
    found = enhancer(mixture, activity=torch.cat([activity, 0 * activity[:1]]).bool())
    assert found.shape == (4, mixture.shape[-1])
    for place, waveform in zip(places, enhancer(mixture, turns_at(places)), strict=True):
        assert closeness(waveform, found[place]) > 60
    assert not found[:3][activity.repeat_interleave(160, -1) == 0].any()
    assert not found[3].any()


FLAWS = {
    "dead": lambda audio: audio * torch.tensor([[1], [0], [1], [1]]),
    "late": lambda audio: late(audio, [2, 3], 0.3),
    "outage": lambda audio: out(audio, [1, 2, 3], (8, 9.5)),
    "many": lambda audio: audio.tile(3, 1) + 0.05 * audio.std() * noise(12, audio.shape[-1]),
    "mono": lambda audio: audio[:1],
    "long": lambda audio: audio,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsep.RigWarning")
@pytest.mark.parametrize("flaw", FLAWS)
def test_any_rig_and_length_is_as_with_turns_and_has_gradients(meeting, mixture, flaw, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 7 if flaw == "long" else segments.BLOCK)
    (activity, places), flawed = activity_of(meeting), FLAWS[flaw](mixture).clone()
    found = FAST(flawed.requires_grad_(), activity=activity.requires_grad_())
    for place, waveform in zip(places, FAST(flawed, turns_at(places)), strict=True):
        assert closeness(waveform, found[place].detach()) > 50
    for gradient in torch.autograd.grad(found.square().sum(), (flawed, activity)):
        assert gradient.isfinite().all()
        assert gradient.any()


def test_a_flaw_is_said_as_with_turns(meeting, mixture):
    with pytest.warns(RigWarning, match="channel 1 is out"):
        FAST(out(mixture, [1], (8, 12)), activity=activity_of(meeting)[0])


@pytest.mark.parametrize("preset", PRESETS)
def test_blurred_noisy_probabilities_beat_thresholding_them(meeting, mixture, preset):
    def score(activity):
        found = Enhancer(16000, preset)(mixture, activity=activity) + 1e-7 * noise(3, 1)
        cuts = (slice(round(start * 16000), round(end * 16000)) for _, start, end in meeting.turns)
        return turn_sdr(
            meeting, [found[row, cut] for (row, _), cut in zip(places, cuts, strict=True)]
        )

    true, places = activity_of(meeting)
    assert score(blurred(true)) > max(score(blurred(true) > 0.5), score(true) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("way", WAYS)
def test_each_item_of_a_ragged_batch_is_as_if_alone(mixture, preset, way, monkeypatch):
    monkeypatch.setattr(tracks, "samples_at_once", lambda device: 10**9)
    enhancer = Enhancer(16000, preset, wpe_order=16)
    lengths = [48160, 320000, 9920, 32000, 32000, 0]
    batch = torch.stack([mixture[:3, :320000].double().roll(-32000 * n, -1) for n in range(6)])
    batch[1] *= 1e8
    batch[3, 0, 5], batch[4, 1] = torch.nan, 0
    guide, call = guide_for(enhancer, batch, way)
    guide[0, 1] = 0
    counts = [
        n // 160 if way == "activity" else enhancer.stft(batch[0, 0, : n or 1]).shape[-1]
        for n in lengths
    ]
    for row, (length, count) in enumerate(zip(lengths, counts, strict=True)):
        batch[row, :, length:] = guide[row, ..., count:] = torch.nan
    shaped = (x.unflatten(0, (2, 3)) for x in (batch, guide))
    found = call(*shaped, lengths=torch.tensor(lengths).view(2, 3)).flatten(0, 1)
    for row in (0, 1, 2, 4):
        alone = call(batch[row, :, : lengths[row]], guide[row, ..., : counts[row]])
        assert closeness(alone, found[row, :, : lengths[row]]) > 180
        assert not found[row, :, lengths[row] :].any()
    assert found[3].isnan().all()
    assert not found[5].any()
    assert not found[0, 1].any()


def test_good_masks_separate_and_poor_ones_are_refined(meeting, mixture):
    powers = FAST.stft(early(meeting)[:, : mixture.shape[-1]]).abs().square()
    good = powers / (powers.sum(0) + 1e-3 * powers.mean())
    poor = good.mean(1, keepdim=True).expand_as(good) * (0.5 + 0.3 * noise(*good.shape).tanh())
    enhancer = Enhancer(16000, "fast", dereverberate=False, mask_floor=0)
    speakers = meeting.early

    def score(masks, refine=False):
        found = dict(zip(speakers, enhancer(mixture, masks=masks, refine=refine), strict=True))
        cuts = [found[who][round(a * 16000) : round(b * 16000)] for who, a, b in meeting.turns]
        return turn_sdr(meeting, cuts)

    assert score(good) > max(6, score(good.roll(1, 0)) + 6)
    assert score(good[:, ::2, ::2]) > score(good) - 2
    assert score(poor, refine=True) > score(poor) + 1


def assert_is_the_slope(loss, leaf):
    (gradient,) = torch.autograd.grad(loss(leaf.requires_grad_()), leaf)
    for seed in (1, 2):
        step = 1e-6 * noise(*leaf.shape, seed=seed) * leaf.detach()
        slope = (loss(leaf.detach() + step) - loss(leaf.detach() - step)) / 2
        assert (gradient * step).sum().item() == pytest.approx(slope.item(), rel=1e-4)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("n_channels", [2, 4])
def test_with_masks_the_gradients_are_the_true_ones(short, preset, n_channels):
    short, weights = short[:n_channels].double(), noise(3, 32000, seed=5)
    masks, call = guide_for(Enhancer(16000, preset), short, "masks")
    assert_is_the_slope(lambda masks: (call(short, masks) * weights).sum(), masks)
    _, call = guide_for(Enhancer(16000, preset, dereverberate=False), short, "masks")
    assert_is_the_slope(lambda audio: (call(audio, masks.detach()) * weights).sum(), short)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("way", ["activity", "start"])
def test_the_gradients_are_true_once_the_fitted_models_are_held(meeting, preset, way, monkeypatch):
    """WPE's filters and the classes' likelihoods are found once, and then played back."""
    kept, calls = {}, []

    def held(module, name):
        def replay(*arguments):
            calls.append(name)
            if (key := (name, calls.count(name))) not in kept:
                before = list(calls)
                kept[key] = work(*arguments)
                calls[:] = before  # what it called will not be called again
                for inner in [one for one in kept if one[1] > calls.count(one[0])]:
                    del kept[inner]
            return kept[key]

        work = getattr(module, name)

        monkeypatch.setattr(module, name, replay)

    held(wpe, "_fitted")
    held(cacgmm, "fit")
    for name in ("directions_of", "_mixture_weights", "_likelihood_ratios"):
        held(guided, name)
    short, weights = meeting.mixture[:3, 32000:96000].double(), noise(3, 64000, seed=5)
    guide, call = guide_for(Enhancer(16000, preset, repair=False), short, way)

    def loss(audio, guide):
        calls.clear()
        return (call(audio, guide) * weights).sum()

    assert_is_the_slope(lambda guide: loss(short, guide), guide)
    assert_is_the_slope(lambda audio: loss(audio, guide.detach()), short)


@pytest.mark.parametrize("way", WAYS)
def test_a_step_against_the_gradient_lowers_the_true_loss(meeting, way):
    audio, true = meeting.mixture[:, 32000:128000], early(meeting)[:, 32000:128000]
    guide, call = guide_for(FAST, audio, way)

    def loss(logits):
        return (
            (FAST.stft(call(audio, logits.sigmoid())).abs() - FAST.stft(true).abs()).square().sum()
        )

    before = loss(logits := guide.logit().requires_grad_())
    (gradient,) = torch.autograd.grad(before, logits)
    assert loss(logits.detach() - 0.5 * gradient.sign()) < 0.95 * before


@pytest.mark.filterwarnings("ignore::torchsep.RigWarning")
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("repair", [True, False])
def test_gradients_are_finite_on_silence_a_dead_channel_and_empty_guides(
    short, preset, way, repair
):
    batch = torch.stack([0 * short, short * (torch.arange(32000) < 9000), short, short, short])
    batch[2, 1] = 0
    guide, call = guide_for(Enhancer(16000, preset, repair=repair), batch, way)
    guide[1, 0], guide[3], guide[4, 0], guide[4, 1] = 0, 0, 1e-30, 1
    found = call(batch.requires_grad_(), guide.requires_grad_())
    gradients = torch.autograd.grad((found * noise(*found.shape)).sum(), (batch, guide))
    assert all(values.isfinite().all() for values in (found, *gradients))


def test_a_batch_in_which_nobody_speaks_can_still_be_trained_on(short):
    masks = torch.zeros(2, 5, 5, requires_grad=True)
    for gradient in torch.autograd.grad(
        FAST(short.requires_grad_(), masks=masks).sum(), (short, masks)
    ):
        assert not gradient.any()


@pytest.mark.parametrize("way", ["activity", "start"])
def test_memory_does_not_grow_with_the_iterations(short, way):
    def n_saved(count):
        counts = dict.fromkeys(["n_iterations", "n_band_iterations", "n_wpe_iterations"], count)
        (guide, call), sizes = guide_for(Enhancer(16000, **counts), short, way), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()), lambda x: x
        ):
            call(short.requires_grad_(), guide.requires_grad_())
        return sum(sizes)

    assert 0 < n_saved(3) == n_saved(9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_autocast_changes_nothing_and_a_network_s_dtype_is_taken(short, dtype):
    activity = noise(3, 20).sigmoid().bfloat16()
    with torch.autocast("cpu"):
        found = FAST(short.to(dtype), activity=activity.requires_grad_())
    assert torch.equal(found, FAST(short.to(dtype).float(), activity=activity.float()).to(dtype))
    assert torch.autograd.grad(found.sum(), activity)[0].any()


class Enhancing(nn.Module):
    def __init__(self):
        super().__init__()
        self.enhancer = FAST

    def forward(self, item):
        return self.enhancer(item[0], activity=item[1])


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_in_the_workers_of_a_data_loader(short, context):
    items = [(short.roll(999 * n, -1), noise(2, 20, seed=n).sigmoid()) for n in range(2)]
    options = {"batch_size": None, "num_workers": 1, "multiprocessing_context": context}
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = list(DataLoader(items, collate_fn=Enhancing(), **options))
    assert all(
        closeness(Enhancing()(item), own) > 60 for item, own in zip(items, found, strict=True)
    )


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({}, TypeError, "turns, activity or masks"),
        ({"turns": [], "activity": torch.ones(2, 3)}, TypeError, "either"),
        ({"turns": torch.ones(2, 3)}, TypeError, "activity="),
        ({"activity": [[1.0]]}, TypeError, "activity must be a torch.Tensor"),
        ({"activity": torch.ones(5)}, ValueError, r"\(speaker, frame\), found \(5,\)"),
        ({"activity": torch.ones(2, 0)}, ValueError, "must have shape"),
        ({"activity": torch.ones(200, 2)}, ValueError, "frames are their last axis"),
        ({"activity": noise(2, 9)}, ValueError, "logits need a sigmoid"),
        ({"masks": noise(2, 9, 9)}, ValueError, "must not be negative"),
        ({"activity": torch.ones(2, 9), "masks": torch.ones(3, 9, 9)}, ValueError, r"\(2, freq"),
        ({"activity": torch.ones(2, 9), "refine": True}, TypeError, "needs masks"),
        ({"activity": torch.ones(2, 9), "lengths": 32001}, ValueError, "from 0 to 32000"),
    ],
)
def test_bad_input_names_its_cause(short, options, error, cause):
    with pytest.raises(error, match=cause):
        FAST(short, **options)
