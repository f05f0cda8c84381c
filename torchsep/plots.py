"""Pictures of one separation. Each function returns a matplotlib `Figure`."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsep.dsp.stft import Grid, stft
from torchsep.functional import gcc_phat
from torchsep.results import Separation, source_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["bases", "costs", "delay_spectrum", "speaker_scores", "spectrograms"]

MISSING = "plots need matplotlib: run `pip install matplotlib`, or install torchsep's [plot] extra"
_MOST_SPEAKERS = 10


def spectrograms(mixture: Tensor, result: Separation) -> "Figure":
    """Plot the first channel of the mixture and of each image, on one scale.

    Args:
        mixture: (channel, time).
        result: its separation.

    Returns:
        A figure with a panel for the mixture, and one for each source.
    """
    labels = ["mixture", *_labels(result)]
    figure, axes = _panels(labels, 3.0)
    audio = torch.cat([mixture[None, 0].to(result.images), result.images[:, 0]]).detach().float()
    levels = _decibels(stft(audio, Grid.from_seconds(result.sample_rate, 0.032, 0.008)).abs(), 20)
    for panel, level in zip(axes, levels, strict=True):
        _show(panel, level, audio.shape[-1] / result.sample_rate, result, "time (s)")
    return figure


def delay_spectrum(mixture: Tensor, result: Separation, channel: int = 1) -> "Figure":
    """Plot GCC-PHAT between a channel and channel 0, with each source's TDOA marked.

    Args:
        mixture: (channel, time).
        result: its separation.
        channel: from 1 up.

    Returns:
        A figure of one panel.
    """
    labels = _labels(result)
    if not 1 <= channel < len(mixture):
        raise ValueError(f"channel must be from 1 to {len(mixture) - 1}, found {channel}")
    figure, (axes,) = _panels([f"delay of channel {channel} after channel 0"], 2.6)
    picks = result.delays[:, channel].cpu()
    spectrum = stft(mixture.detach().float(), Grid.from_seconds(result.sample_rate, 0.128, 0.064))
    reach = max(0.001, 1.5 * float(picks.abs().max()))
    correlations, lags = gcc_phat(spectrum, result.sample_rate, reach)
    axes.plot(1000 * lags.cpu(), correlations[channel - 1].cpu(), color="0.3")
    marks = (1000 * picks).tolist()
    lines = [axes.axvline(mark, color=f"C{n}", ls="--") for n, mark in enumerate(marks)]
    axes.set(xlabel="delay (ms)", ylabel="GCC-PHAT")
    axes.legend(lines, map(_plain, labels))
    return figure


def costs(result: Separation) -> "Figure":
    """Plot the negative log-likelihood after each iteration. It jumps where the window changes.

    Args:
        result: one mixture's separation, made with `costs=True`.

    Returns:
        A figure of one panel.
    """
    _labels(result)
    if result.costs is None:
        raise ValueError("this result holds no costs: call separate(mixture, costs=True)")
    figure, (axes,) = _panels(["cost per iteration (it jumps where the window changes)"], 2.6)
    axes.plot(result.costs.cpu(), marker=".")
    axes.set(xlabel="iteration", ylabel="negative log-likelihood")
    return figure


def bases(result: Separation) -> "Figure":
    """Plot each source's spectral bases, each scaled to its own peak.

    Args:
        result: one mixture's separation, made without a `source_model`.

    Returns:
        A figure with a panel for each source.
    """
    labels = _labels(result)
    if result.model.bases is None:
        raise ValueError("this result holds no bases: a source_model replaced the NMF")
    figure, axes = _panels([f"bases of {label}" for label in labels], 3.0)
    columns = result.model.bases[: len(labels)].detach()
    for panel, level in zip(axes, _decibels(columns / columns.amax(1, True), 10), strict=True):
        _show(panel, level, level.shape[-1], result, "basis")
    return figure


def speaker_scores(result: Separation) -> "Figure":
    """Plot the scores of the library's leading speakers at each detection.

    Args:
        result: one mixture's separation, made with a library.

    Returns:
        A figure with a panel for each source.
    """
    labels = _labels(result)
    if result.score_history is None or result.candidates is None:
        raise ValueError(
            "this result holds no scores: they need a library and two or more channels"
        )
    figure, axes = _panels([f"scores for {label}" for label in labels], 2.8)
    history = result.score_history.cpu()
    shown = history[..., -1].amax(0).argsort(descending=True)[:_MOST_SPEAKERS].tolist()
    for panel, scores in zip(axes, history, strict=True):
        lines = panel.plot(scores[shown].T, marker=".")
        panel.set(xlabel="detection")
        panel.xaxis.get_major_locator().set_params(integer=True)
    names = [_plain(result.candidates[index]) for index in shown]
    figure.legend(lines, names, loc="outside right upper")
    return figure


def _labels(result: Separation) -> list[str]:
    if result.images.ndim != 3:
        raise ValueError(f"plots show one mixture, found images {tuple(result.images.shape)}")
    return source_labels(result.speakers, result.n_sources)


def _plain(text: str) -> str:
    """Escape a name, so that matplotlib does not read it as a formula."""
    return text.replace("$", r"\$")


def _panels(titles: list[str], height: float) -> tuple["Figure", list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(MISSING) from error
    n_columns = min(len(titles), 4)
    n_rows = -(-len(titles) // n_columns)
    figure = Figure(figsize=(11, height * n_rows), layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, index + 1) for index in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(_plain(title), fontsize=10)
    return figure, axes


def _decibels(values: Tensor, factor: int) -> Tensor:
    return factor * (values / values.max().clamp_min(1e-37) + 1e-12).log10().cpu()


def _show(panel: Any, level: Tensor, width: float, result: Separation, label: str) -> None:
    extent = (0, width, 0, result.sample_rate / 2000)
    panel.imshow(level, "magma", origin="lower", aspect="auto", extent=extent, vmin=-70, vmax=0)
    panel.set(xlabel=label, ylabel="kHz" if panel.get_subplotspec().is_first_col() else "")
