"""Prints the measures as a Markdown table, then the targets that were missed. The whole needs 20 GB of disk."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import rig
from benchmarks.parameters import ParameterBench

MEASURES = (
    "ingest",
    "ftp",
    "large_delivery",
    "start_up",
    "against_yamcs",
    "link",
    "follower",
    "tenfold",
    "trickle",
    "crowd",
    "burst",
    "packing",
    "ten_billion",
    "many_apids",
    "many_exports",
    "one_instant",
    "many_ingests",
    "auxiliary",
    "full_queues",
    "parameters",
    "month",
    "variable_packets",
    "client_table",
)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=MEASURES)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Measure | Result |\n|---|---|")
    missed = []

    def show(measure, figures, target, met):
        print(f"| {measure} | {figures} |", flush=True)
        if met is not None and not met:
            missed.append(f"Missed: {measure}, which should be {target}.")

    with tempfile.TemporaryDirectory(prefix="dds-bench-") as name, rig.receiver(Path(name, "team")) as port:
        bench = ParameterBench(Path(name), port, 1_000_000, options.rounds)
        for measure in options.only:
            for row in getattr(bench, measure)():
                show(*row)
    figures = ", ".join(
        f"{kind} {rig.peaks[kind] / 1e6:.0f} MB"
        for kind in ("ingest", "export", "parameters", "serve")
        if kind in rig.peaks
    )
    show("Peak memory", figures, "at most 300 MB", max(rig.peaks.values()) <= 300e6)
    print("", *missed or ["All targets are met."], sep="\n")


main()
