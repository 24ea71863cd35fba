"""`python -m benchmarks.tune score|hold-out|fit`. Needs the measured data in ../shared."""

import argparse
import random
import sys

import numpy as np

from benchmarks.tune.cases import TARGETS, all_cases
from benchmarks.tune.search import GUESSES, Search, improve, shipped_point, tuning_at
from benchmarks.tune.trial import Trial
from bms_service.arrays import Floats

JOBS = {
    "score": "score the shipped constants",
    "hold-out": "fit from round guesses without each data set in turn, and score each set on the fit that lacked it",
    "fit": "improve the shipped constants on all cases, and print them",
}


def score(trials: list[Trial], points: dict[str, Floats]) -> None:
    """Print the results by group and by data set, each case run with the constants at its data set's point."""
    scores = [trial.run(tuning_at(points[trial.case.source][None]), 1) for trial in trials]
    figures = np.array([(s.rmse[0], s.covered[0], s.band[0]) for s in scores])
    cases = [trial.case for trial in trials]
    parts = {f"scorer: {group}": [c.scored and c.group == group for c in cases] for group in TARGETS}
    parts |= {f"other: {group}": [not c.scored and c.group == group for c in cases] for group in TARGETS}
    parts |= {source: [c.source == source for c in cases] for source in points}
    parts |= {"scorer's cases": [c.scored for c in cases], "other cases": [not c.scored for c in cases]}
    print("| Cases | Count | Mean RMSE | Worst | Inside | Band |\n|---|---|---|---|---|---|")
    for name, chosen in parts.items():
        if any(chosen):
            rmse, covered, band = figures[chosen].T
            columns = f"{rmse.mean():.2f} | {rmse.max():.1f} | {covered.mean():.0%} | {band.mean():.1f}"
            print(f"| {name} | {rmse.size} | {columns} |")


def main() -> None:
    """Run one job."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS, help="; ".join(f"{name}: {what}" for name, what in JOBS.items()))
    parser.add_argument("--generations", type=int, default=30)
    parser.add_argument("--share", type=float, default=0.25, help="of the cases, drawn anew for each generation")
    options = parser.parse_args()
    trials = [Trial(case) for case in all_cases()]
    sources = sorted({trial.case.source for trial in trials})
    if options.job == "score":
        score(trials, dict.fromkeys(sources, shipped_point()))
        return

    held_out, chance = options.job == "hold-out", random.Random(0)
    guesses = np.zeros(len(GUESSES))
    searches = (
        [Search(source, guesses, 0.3) for source in sources] if held_out else [Search(None, shipped_point(), 0.15)]
    )
    for generation in range(options.generations):
        improve(searches, trials, options.share, chance)
        print(f"generation {generation + 1} of {options.generations}", file=sys.stderr)
    found = {search.blind_to: np.array(search.strategy.mean) for search in searches}
    if not held_out:
        fitted = tuning_at(found[None][None])
        print("\n".join(f"{name} = {getattr(fitted, name).item():.3g}" for name in GUESSES), flush=True)
    score(trials, {source: found[source if held_out else None] for source in sources})


main()
