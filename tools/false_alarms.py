"""Count false alarms in planet-free emulated runs, beside the rates that `report` states.

python tools/false_alarms.py --runs 100 --first-seed 2000
"""

import argparse

import numpy as np
from scipy import stats

import stream_stklip
from mkid_emulator import Emulator, load_scene
from mkid_emulator.scene_file import parse_override
from stream_stklip.science.measuring.products import search

FIELD_LEVELS = (0.01, 0.05, 0.1, 0.5)
POSITION_LEVELS = (1e-2, 1e-3, 1e-4)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--scene", default="demo")
    parser.add_argument("--seconds", type=float, help="of each run (default: the scene's)")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change the scene")
    args = parser.parse_args()
    scene = load_scene(args.scene, companions=[], **dict(map(parse_override, args.set)))
    seconds = args.seconds or scene.duration_s

    best, positions = [], []
    for seed in range(args.first_seed, args.first_seed + args.runs):
        # The calibrated image does not depend on the projection, so that is made as cheap as it can be.
        survey = search(
            stream_stklip.replay(Emulator(scene, seed, seconds), lags=0, modes=1, rank=2), max_fap=1
        )
        best.append(min((candidate.fap_field for candidate in survey.candidates), default=1))
        positions.append(survey.fap[np.isfinite(survey.fap)])

    print(f"{args.runs} simulated runs of {seconds:g} s, scene {args.scene}, seeds from {args.first_seed}")
    for level in FIELD_LEVELS:
        count = int(np.sum(np.array(best) <= level))
        low, high = stats.binomtest(count, args.runs).proportion_ci()
        print(
            f"whole field   stated {level:<7g} found {count / args.runs:<8.3g} (95%: {low:.3f} to {high:.3f})"
        )
    for level in POSITION_LEVELS:
        rates = [np.mean(fap <= level) for fap in positions]
        print(f"one position  stated {level:<7g} found {np.mean(rates):<8.3g} (± {stats.sem(rates):.1g})")


if __name__ == "__main__":
    main()
