"""The command line of the test of disasters. It exits with 1 if any outcome is wrong."""

import argparse
import gc
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.disasters.history import prepared
from tests.disasters.plan import SHARES, plan
from tests.disasters.runner import KINDS, Result, run_fault
from tests.disasters.verdict import REPORTED, WHOLE, WRONG

_OUTCOMES = (WHOLE, REPORTED, WRONG)


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m tests.disasters", description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="how many, shared equally among the engines")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=SHARES, default=list(SHARES), help="the engines")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--record", type=Path, help="note each outcome in this file, and skip those it has as right")
    parser.add_argument("--fault", nargs="+", metavar="NAME", help="run only these, and show each command")
    return parser.parse_args()


def recorded_as_right(record):
    """Return the results that an earlier run has noted, by name. The wrong ones are left out, to be run again."""
    lines = record.read_text().splitlines() if record and record.exists() else []
    results = [Result(*line.split()) for line in lines]
    return {result.name: result for result in results if result.outcome != WRONG}


def run_and_record(history, name, record):
    result = run_fault(history, name)
    if result.outcome == WRONG:
        print(f"{WRONG} {name}: {result.why}", flush=True)
    if record:
        with record.open("a") as file:
            file.write(f"{name} {result.outcome}\n")
    return result


def run_all(history, names, record):
    gc.freeze()  # so that the forks copy less
    earlier = recorded_as_right(record)
    return [earlier.get(name) or run_and_record(history, name, record) for name in names]


def prepare_and_run(engine, record, names):
    with prepared(engine) as history:
        return run_all(history, names, record)


def run_engine(engine, number, options):
    """Return the results, and how many faults of each kind there are to choose from."""
    with prepared(engine) as history:
        chosen = plan(history, engine, number, options.seed, options.kinds)
        if options.jobs == 1:
            return run_all(history, chosen.names, options.record), chosen.possible
    shares = [chosen.names[job :: options.jobs] for job in range(options.jobs)]
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        parts = list(pool.map(partial(prepare_and_run, engine, options.record), shares))
    return [result for part in parts for result in part], chosen.possible


def print_table(results, possible):
    counts = Counter((result.engine, result.kind, result.outcome) for result in results)
    print(f"\n| Engine | Fault | Run | {' | '.join(_OUTCOMES)} |")
    print("|---" * 6 + "|")
    for engine, kind in dict.fromkeys((result.engine, result.kind) for result in results):
        cells = [counts[engine, kind, outcome] for outcome in _OUTCOMES]
        run = str(sum(cells))
        if kind in possible[engine]:
            run += f" of {possible[engine][kind]}"
        print(f"| {engine} | {kind} | {run} | {' | '.join(map(str, cells))} |")


def run_seeded(options):
    began = time.monotonic()
    results = []
    possible = {}
    for index, engine in enumerate(options.only):
        number = len(range(index, options.faults, len(options.only)))
        found, possible[engine] = run_engine(engine, number, options)
        results += found
    print_table(results, possible)
    wrong = sum(result.outcome == WRONG for result in results)
    print(f"\n{len(results)} faults of seed {options.seed} in {time.monotonic() - began:.0f} s; {wrong} wrong.")
    return results


def run_named(names):
    results = []
    for engine in dict.fromkeys(name.split(":")[0] for name in names):
        with prepared(engine) as history:
            results += [run_fault(history, name) for name in names if name.startswith(f"{engine}:")]
    for result in results:
        print("", *result.log, f"{result.outcome} {result.name} {result.why}", sep="\n")
    return results


def main():
    options = parse_options()
    results = run_named(options.fault) if options.fault else run_seeded(options)
    sys.exit(any(result.outcome == WRONG for result in results))


if __name__ == "__main__":
    main()
