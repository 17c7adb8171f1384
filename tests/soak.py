"""Try the guarantee on many random problems with exact solutions. Fails if any claim is false."""

import argparse
import importlib
import multiprocessing
import os
import sys
import traceback
import warnings
from collections import defaultdict
from pathlib import Path

# Modules of `support` that have a `trial(seed)`, with their shares of the problems.
FAMILIES = {
    "random_problems": 4,
    "random_rough": 3,
    "random_corners": 0.7,
    "random_curved": 0.5,
    "random_goals": 0.6,
    "random_bodies": 2,
    "random_schemes": 1.5,
    "random_transient": 0.3,
}


def run(job):
    family, seed = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return family, seed, importlib.import_module(f"support.{family}").trial(seed)
        except Exception:
            return family, seed, traceback.format_exc()


def jobs_for(families, count, first):
    """The families take turns, so that a run that is cut short has seen them all."""
    shares = {name: FAMILIES[name] / sum(map(FAMILIES.get, families)) for name in families}
    jobs = [
        (i / share, name, first + i)
        for name, share in shares.items()
        for i in range(int(count * share) + 1)
    ]
    return [job[1:] for job in sorted(jobs)[:count]]


def report(results):
    print(f"{'':44}{'claims':>8}{'guaranteed':>12}{'false':>7}{'worst ratio':>13}{'seed':>7}")
    for (family, claim), found in sorted(results.items()):
        proven = [(trial, seed) for trial, seed in found if trial.guaranteed]
        ratios = [(t.smaller / t.larger, seed) for t, seed in proven if t.larger > 0]
        worst, seed = max(ratios, default=(0, ""))
        false = sum(trial.is_false for trial, _ in proven)
        label = f"{family.removeprefix('random_')}: {claim}"
        print(f"{label:44}{len(found):8}{len(proven):12}{false:7}{worst:13.6f}{seed:>7}")


def main():
    parser = argparse.ArgumentParser(prog="./run soak", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000, help="of problems")
    parser.add_argument("--family", action="append", choices=FAMILIES, help="default: all")
    parser.add_argument("--first", type=int, default=0, help="the first seed of each family")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))
    jobs = jobs_for(arguments.family or FAMILIES, arguments.count, arguments.first)
    results, failures, guaranteed = defaultdict(list), 0, 0
    # New processes now and then, since compiled forms are never unloaded.
    with multiprocessing.get_context("spawn").Pool(
        arguments.processes, maxtasksperchild=50
    ) as pool:
        for done, (family, seed, trials) in enumerate(pool.imap_unordered(run, jobs, 20), 1):
            if isinstance(trials, str) or any(trial.is_false for trial in trials):
                print(f"FAILED {family}, seed {seed}: {trials}", flush=True)
                failures += 1
            if not isinstance(trials, str):
                guaranteed += all(trial.guaranteed for trial in trials)
                for trial in trials:
                    results[family, trial.claim].append((trial, seed))
            if done % 500 == 0:
                print(f"{done} problems, {failures} failed", file=sys.stderr, flush=True)
        pool.close()
        pool.join()  # a worker that is terminated has PETSc report a crash
    report(results)
    print(f"{len(jobs)} problems: {guaranteed} guaranteed, {failures} false or broken")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
