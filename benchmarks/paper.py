"""`preset="paper"` beside the paper's own figures: `python -m benchmarks.paper`."""

import argparse
from pathlib import Path
from statistics import mean

import torch

from benchmarks.scenes import (
    DATA,
    SAMPLE_RATE,
    dry_sources,
    load_scenes,
    named_correctly,
    training_speech,
)
from benchmarks.tables import Row, markdown
from torchsep import Library, Separator
from torchsep.metrics import bss_eval_images, image_sdr

METRICS = ("SDR", "ISR", "SIR", "SAR")
# Fakhry, Svaizer and Omologo's comparison tables.
PUBLISHED = {
    "informed": {
        "female3_liverec_130ms": (10.07, 15.14, 14.83, 13.66),
        "female3_liverec_250ms": (9.40, 14.14, 14.10, 12.40),
        "male3_liverec_130ms": (9.10, 14.10, 13.80, 12.20),
        "male3_liverec_250ms": (7.82, 12.71, 12.36, 10.44),
    },
    "blind": {
        "female3_liverec_130ms": (9.20, 14.10, 13.70, 13.10),
        "female3_liverec_250ms": (6.50, 11.08, 10.16, 10.61),
        "male3_liverec_130ms": (7.13, 12.06, 11.43, 10.15),
        "male3_liverec_250ms": (4.34, 8.90, 7.71, 7.38),
    },
}


def sisec(data: Path, mode: str) -> list[Row]:
    table = {}
    for name, published in PUBLISHED[mode].items():
        (scene,) = load_scenes(data / "sisec", f"dev1_{name}_1m")
        n_bases, beta = (50, 0.6) if "130ms" in name else (35, 0.3)
        library = None
        if mode == "informed":
            library = Library.train(dry_sources(data, scene), SAMPLE_RATE, n_bases, beta=0.9)
        separator = Separator(
            3,
            SAMPLE_RATE,
            preset="paper",
            library=library,
            speakers=library.names if library else None,
            n_bases=n_bases,
            beta_estimation=beta,
        )
        scores = torch.stack(bss_eval_images(scene.images, separator(scene.mixture))[:4]).mean(1)
        table[name] = torch.stack([scores, torch.tensor(published)], 1)
    table["mean"] = torch.stack(list(table.values())).mean(0)
    return [
        {f"{mode} (the paper)": name}
        | {
            metric: "{:.2f} ({:.2f})".format(*pair)
            for metric, pair in zip(METRICS, pairs, strict=True)
        }
        for name, pairs in table.items()
    ]


def detection(data: Path) -> list[Row]:
    library = Library.train(training_speech(data), SAMPLE_RATE, n_bases=25)
    separator = Separator(3, SAMPLE_RATE, preset="paper", library=library)
    rows: list[Row] = []
    for scene in load_scenes(data / "rooms", "sim_2x3_*ms_[ab]"):
        result = separator.separate(scene.mixture)
        sdr = image_sdr(scene.images, result.images).mean().item()
        rows.append(
            {"detected": scene.name, "SDR": sdr, "named": sum(named_correctly(scene, result))}
        )
    total = f"{sum(row['named'] for row in rows)} of {3 * len(rows)}"
    last = {
        "detected": "mean (the paper: 7.02)",
        "SDR": mean(row["SDR"] for row in rows),
        "named": total,
    }
    return [*rows, last]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument(
        "--parts", nargs="+", default=[*PUBLISHED, "detected"], choices=[*PUBLISHED, "detected"]
    )
    args = parser.parse_args()
    for part in args.parts:
        print(
            markdown(detection(args.data) if part == "detected" else sisec(args.data, part)),
            flush=True,
        )


if __name__ == "__main__":
    main()
