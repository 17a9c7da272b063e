"""Runs the measures and prints a Markdown table. The whole needs about 20 GB of disk."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import rig
from benchmarks.live import LiveBench

MEASURES = ("ingest", "ftp", "against_yamcs", "link", "follower", "tenfold", "trickle", "crowd")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=MEASURES)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Measure | Result | Target | Met |\n|---|---|---|---|")

    def show(measure, figures, target, met):
        print(f"| {measure} | {figures} | {target} | {'' if met is None else 'yes' if met else '**no**'} |", flush=True)

    with tempfile.TemporaryDirectory(prefix="dds-bench-") as name, rig.receiver(Path(name, "team")) as port:
        bench = LiveBench(Path(name), port, 1_000_000, options.rounds)
        for measure in options.only:
            for row in getattr(bench, measure)():
                show(*row)
    figures = ", ".join(
        f"{kind} {rig.peaks[kind] / 1e6:.0f} MB" for kind in ("ingest", "export", "serve") if kind in rig.peaks
    )
    show("Peak memory", figures, "at most 300 MB", max(rig.peaks.values()) <= 300e6)


main()
