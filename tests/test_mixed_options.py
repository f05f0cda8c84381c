"""Options that are sound one at a time must be sound together: finite output, or a known error."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.helpers import array_images, closeness, noise, quick
from torchsep import Enhancer, demo_speech

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
DRY = torch.stack([speech[0][0, :64000] for speech in demo_speech().values()])[:3]
FLAWS = {
    "none": lambda x: x,
    "dead": lambda x: torch.cat([0 * x[:1], x[1:]]),
    "copies": lambda x: x[[0] * len(x)],
    "silent": lambda x: 0 * x,
    "dies": lambda x: torch.cat([x[:1] * (torch.arange(x.shape[-1]) < x.shape[-1] // 2), x[1:]]),
}
lengths = st.sampled_from([1, 7, 300, 4000, 17001, 40000, 64000])
rates = st.sampled_from([8000, 16000, 44100])


def mixture_of(n_talkers, n_channels, length, flaw):
    heard = array_images(DRY[:n_talkers], n_channels).sum(0)[:, -length:]
    return FLAWS[flaw](heard + 1e-4 * noise(*heard.shape))


def mixtures(channels):
    flaws = st.sampled_from(["none", "none", *FLAWS])
    return st.tuples(st.integers(1, 3), st.sampled_from(channels), lengths, flaws)


def refusal(n_channels, preset, n_sources, options, known, call):
    """Give some words of the error for a combination that the manual rules out."""
    if known == "speakers" and n_sources == 5:
        return "must name all 5 sources"
    n_sources = n_sources or (2 if known == "speakers" else None)
    if n_sources == 1 and not options.get("noise"):
        return "n_sources"
    if known == "library" and preset == "paper" and n_sources == 5:
        return "library"
    if n_channels == 1 and (known != "speakers" or options.get("noise")):
        return "one channel"
    if n_sources is None and call == "ragged":
        return "one mixture at a time"
    return None


switches = dict.fromkeys(["noise", "dereverberate", "moving", "repair"], st.booleans())


@settings(max_examples=60)
@example((1, 6, 64000, "none"), "balanced", None, 16000, {}, "none", "separate")
@given(
    mixtures([1, 2, 2, 3, 5, 8]),
    st.sampled_from(["fast", "fast", "balanced", "best", "paper"]),
    st.sampled_from([None, None, 1, 2, 3, 5]),
    rates,
    st.fixed_dictionaries({}, optional=switches | {"mu": st.just(0.1)}),
    st.sampled_from(["none", "none", "library", "speakers"]),
    st.sampled_from(["separate", "separate", "forward", "ragged", "stream"]),
)
def test_separator(library, scene_of, preset, n_sources, rate, options, known, call):
    mixture = mixture_of(*scene_of)
    refused = refusal(len(mixture), preset, n_sources, options, known, call)
    if n_sources is None and known != "speakers" and call == "stream" and not mixture.any():
        refused = refused or "cannot be counted in a silent first block"
    if known != "none":
        names = list(library.names[: n_sources or 2]) if known == "speakers" else None
        options = options | {"library": library, "speakers": names}

    def work():
        separator = quick(preset, n_sources, rate, **options)
        if call == "stream":
            return torch.cat(list(separator.stream([mixture], block=4)), -1)
        if call == "ragged":
            lengths = [mixture.shape[-1], mixture.shape[-1] // 2]
            return separator.separate(mixture.expand(2, -1, -1), lengths).images[0]
        return separator(mixture) if call == "forward" else separator.separate(mixture).images

    if refused:
        with pytest.raises(ValueError, match=refused):
            work()
        return
    images = work()
    assert images.shape[1:] == mixture.shape
    assert len(images) == n_sources or n_sources is None
    assert images.isfinite().all()
    removes = any(options.get(name) for name in ("noise", "dereverberate", "mu"))
    if not removes and preset != "paper":
        assert (images.sum(0) - mixture).abs().max() <= 1e-3 * mixture.abs().max()


@pytest.mark.parametrize("n_channels", [5, 8])
def test_one_source_that_is_counted_on_many_microphones(n_channels):
    mixture = mixture_of(1, n_channels, 64000, "none")
    (image,) = quick("balanced", None).separate(mixture).images
    assert closeness(mixture, image) > 120


times = st.floats(-1, 9).map(lambda time: round(time, 2))
turns = st.tuples(st.sampled_from("abc"), times, times).map(lambda t: (t[0], *sorted(t[1:])))
meeting_switches = dict.fromkeys(["dereverberate", "noise_class", "repair"], st.booleans())
meeting_settings = {"most_channels": st.sampled_from([2, 3]), "context": st.just(0.0)}


@settings(max_examples=60)
@given(
    mixtures([1, 2, 2, 3, 5, 12]),
    st.sampled_from(["fast", "balanced"]),
    rates,
    st.fixed_dictionaries({}, optional=meeting_switches | meeting_settings),
    st.one_of(st.lists(turns, max_size=5), st.sampled_from([None, 1, 2])),
)
def test_enhancer(scene_of, preset, rate, options, turns_or_count):
    mixture, enhancer = mixture_of(*scene_of), Enhancer(rate, preset, **options)

    def work():
        is_given = isinstance(turns_or_count, list)
        turns = turns_or_count if is_given else enhancer.find_turns(mixture, turns_or_count)
        return zip(turns, enhancer(mixture, turns), strict=True)

    for (_, *ends), waveform in work():
        start, stop = (min(max(round(time * rate), 0), mixture.shape[-1]) for time in ends)
        assert waveform.shape == (stop - start,)
        assert waveform.isfinite().all()
