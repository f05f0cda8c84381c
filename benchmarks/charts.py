"""Plots of the speed benchmark's results."""

from itertools import groupby
from pathlib import Path

from benchmarks.measurements import BASE_CASE
from benchmarks.tables import Row
from torchsep.cli.reports import can_report
from torchsep.plots import MISSING
from torchsep.separation.settings import PRESETS


def draw(results: dict[str, list[Row]], out: Path) -> None:
    if not can_report():
        print(f"skipped: {MISSING}")
        return
    for part, chart, name in (
        ("tradeoff", _tradeoff, "sdr_against_time"),
        ("sweep", _sweep, "throughput"),
    ):
        if rows := [row for row in results.get(part, []) if "seconds" in row]:
            chart(rows, out / f"{name}.png")


def _tradeoff(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="seconds for the 6 s demo mixture", ylabel="SDR (dB)"
    )
    for row in rows:
        point = row["seconds"], row["SDR"]
        axes.plot(*point, "o", color="C0" if row["work"] in PRESETS else "C1")
        label = f"{row['work']} ({row['device']})"
        axes.annotate(label, point, (0, 6), textcoords="offset points", ha="center")
    axes.margins(0.22)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def _sweep(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    def series(row: Row) -> str:
        return f"{row['device']}, {row['mode']}"

    figure = Figure(figsize=(15, 3.4), layout="constrained")
    for index, varied in enumerate(BASE_CASE, 1):
        axes = figure.add_subplot(1, len(BASE_CASE), index, xlabel=varied, ylabel="x real time")
        chosen = [
            row
            for row in rows
            if all(row[key] == BASE_CASE[key] for key in BASE_CASE if key != varied)
        ]
        for label, group in groupby(sorted(chosen, key=series), series):
            points = [(row[varied], row["x real time"]) for row in group]
            axes.plot(
                *zip(*(points if varied == "preset" else sorted(points)), strict=True),
                "o-",
                label=label,
            )
        if varied != "preset":
            axes.set_xticks(sorted({row[varied] for row in chosen}))
        axes.set_ylim(bottom=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=100)
