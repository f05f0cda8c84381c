"""One self-contained HTML page about a separation."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.util import find_spec

import torch
from torch import Tensor

from torchsep import plots
from torchsep.metrics import bss_eval_images
from torchsep.pages.players import players
from torchsep.results import Separation
from torchsep.rig.findings import Rig

REPORT = "report.html"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } audio { width: 255px } h1 { overflow-wrap: anywhere }
table { border-collapse: collapse } td, th { padding: 0.1em 1.5em 0.1em 0; text-align: left }
"""


def can_report() -> bool:
    try:
        return find_spec("matplotlib") is not None
    except ImportError:
        return False


def render(
    title: str,
    mixture: Tensor,
    result: Separation,
    settings: Mapping[str, object],
    reference: Tensor | None = None,
) -> str:
    labels, images = result.labelled()
    audio = torch.cat([mixture[None].to(images), images])
    sections = {"Listen": players(["mixture", *labels], audio, result.sample_rate)}
    sections |= findings(result.rig)
    if reference is not None:
        sections["Scores (dB)"] = _scores(reference, result, labels)
    sections["Plots"] = _figures(mixture, result)
    sections["Settings"] = table(["setting", "value"], settings.items())
    return page(title, sections)


def findings(rig: Rig | None) -> dict[str, str]:
    if rig is None:
        return {}
    lines = list(dict.fromkeys([*rig.repairs, *rig.warnings])) or [str(rig)]
    return {"Channels": "".join(f"<p>{escape(line)}</p>" for line in lines)}


def page(title: str, sections: Mapping[str, str]) -> str:
    body = "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items())
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f"<title>{escape(title)}</title>"
        f"<style>{_STYLE}</style></head>\n<body><h1>{escape(title)}</h1>\n{body}</body></html>\n"
    )


def _scores(reference: Tensor, result: Separation, labels: list[str]) -> str:
    *metrics, order = bss_eval_images(reference.cpu(), result.images.cpu())
    rows = [
        [row + 1, labels[index], *(f"{metric[row]:.2f}" for metric in metrics)]
        for row, index in enumerate(order.tolist())
    ]
    return table(["reference", "output", "SDR", "ISR", "SIR", "SAR"], rows)


def _figures(mixture: Tensor, result: Separation) -> str:
    figures = {"spectrograms": plots.spectrograms(mixture, result)}
    if len(mixture) > 1:
        figures["delay spectrum"] = plots.delay_spectrum(mixture, result)
    if result.costs is not None:
        figures["cost per iteration"] = plots.costs(result)
    if result.model.bases is not None:
        figures["bases"] = plots.bases(result)
    if result.score_history is not None:
        figures["speaker scores"] = plots.speaker_scores(result)
    images = []
    for name, figure in figures.items():
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the page's own text shows every script
            figure.savefig(file, format="png", dpi=100)
        data = base64.b64encode(file.getvalue()).decode()
        images.append(f'<img alt="{name}" src="data:image/png;base64,{data}">')
    return "\n".join(images)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row(header, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>"
