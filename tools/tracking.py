"""How much of the batch basis's removed variance does one causal pass remove, once settled?

The batch basis is found here by ARPACK from the frames themselves, with none of the processor's code.
Both are scored on the last third of the run. With a change of wind half way, the batch basis sees only
the second half.
"""

import argparse

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from mkid_emulator import Emulator, load_scene
from stream_stklip import Processor, Settings

TURN = {"atmosphere": {"changes": [{"at_s": 9, "wind_turn_deg": 90}]}}
CASES = {
    "demo": ("demo", 18, {}, {}),
    "demo, whitened": ("demo", 18, {}, {"whiten": True}),
    "demo, 50 modes": ("demo", 18, {}, {"modes": 50}),
    "demo, L = 10": ("demo", 18, {}, {"lags": 10}),
    "demo, wind turns": ("demo", 18, TURN, {}),
    "demo, wind turns, --memory 4s": ("demo", 18, TURN, {"memory": "4s"}),
    "paper": ("paper", 90, {}, {}),
    "mec": ("mec", 18, {}, {}),
}


def batch_modes(frames, lags, modes):
    """Leading eigenvectors [frame, pixel, mode] of the sequences' covariance."""
    count, sequences = 2 * lags + 1, len(frames) - 2 * lags

    def multiply(vector):
        through = frames @ vector.reshape(count, -1).T.astype(np.float32)
        spread = np.zeros_like(through)
        amplitudes = sum(through[j : j + sequences, j] for j in range(count))
        for j in range(count):
            spread[j : j + sequences, j] = amplitudes
        return (spread.T @ frames).ravel() / sequences

    size = count * frames.shape[1]
    start = np.random.default_rng(0).standard_normal(size)
    _, vectors = eigsh(LinearOperator((size, size), multiply, dtype=float), modes, tol=1e-3, v0=start)
    return vectors.reshape(count, -1, modes).astype(np.float32)


def share(scene, seed, duration_s, overrides, options):
    emulator = Emulator(load_scene(scene, **overrides), seed, duration_s)
    step_us, good = emulator.scene.step_us, emulator.observation.good.ravel()
    settings = Settings.of(bin=f"{step_us}us", baseline="mean", **options)
    total, lags = round(duration_s * 1e6 / step_us), settings.lags
    frames, scored = np.zeros((total, good.size), np.float32), 2 * total // 3
    squares = np.zeros(good.size)

    def score(residuals):
        late = residuals.images[residuals.frame_index >= scored]
        squares[:] += np.nan_to_num(late.reshape(len(late), good.size) ** 2).sum(axis=0, dtype=float)

    processor = Processor(emulator.observation, settings, on_residuals=score)
    for batch in emulator.read():
        processor.push(batch)
        np.add.at(frames.reshape(-1), batch.time_us // step_us * good.size + batch.pixel, np.float32(1))
    weights = processor.finish().extras["basis/weights"]

    frames -= frames[total // 2 if overrides else 0 :].mean(axis=0, dtype=float).astype(np.float32)
    frames *= weights.astype(np.float32)
    modes = batch_modes(frames[total // 2 if overrides else 0 :], lags, settings.modes)
    amplitudes = sum(frames[scored - lags + j : total - 2 * lags + j] @ modes[j] for j in range(len(modes)))
    central = frames[scored : total - lags]
    before = np.sum(central**2, dtype=float)
    batch = before - np.sum((central - amplitudes @ modes[lags].T) ** 2, dtype=float)
    return batch / before, (before - squares @ weights**2) / before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    arguments = parser.parse_args()
    print("| Scene | Seed | Batch basis removes | One pass removes | Share |\n|---|---|---|---|---|")
    for name in arguments.cases:
        scene, duration_s, overrides, options = CASES[name]
        for seed in arguments.seeds:
            batch, causal = share(scene, seed, duration_s, overrides, options)
            print(f"| {name} | {seed} | {batch:.2%} | {causal:.2%} | {causal / batch:.1%} |", flush=True)


if __name__ == "__main__":
    main()
