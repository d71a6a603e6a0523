"""How much of the batch basis's removed variance does one causal pass remove, once settled?

The batch basis is found here by ARPACK from the frames themselves, with none of the processor's code.
All are scored on the last third of the run. The batch basis has seen those frames, and so fits some of their
noise; the basis of the frames before them shows what is possible without hindsight. With a change of wind
after the first third, neither sees that third.
"""

import argparse

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from mkid_emulator import Emulator, load_scene
from stream_stklip import Processor, Settings

TURN = {"atmosphere": {"changes": [{"at_s": 20, "wind_turn_deg": 90}]}}
CASES = {
    "`demo`, 60 s": ("demo", 60, {}, {}),
    "`demo`, 18 s": ("demo", 18, {}, {}),
    "`demo`, 60 s, whitened": ("demo", 60, {}, {"whiten": True}),
    "`demo`, the wind turns": ("demo", 60, TURN, {}),
    "the same, `--memory 10s`": ("demo", 60, TURN, {"memory": "10s"}),
    "`paper`, 240 s": ("paper", 240, {}, {}),
    "`mec`, 18 s": ("mec", 18, {}, {}),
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
    _, vectors = eigsh(LinearOperator((size, size), multiply, dtype=float), modes, tol=3e-3, v0=start)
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

    first = total // 3 if overrides else 0
    frames -= frames[first:].mean(axis=0, dtype=float).astype(np.float32)
    frames *= weights.astype(np.float32)
    central = frames[scored : total - lags]
    before = np.sum(central**2, dtype=float)

    def removed_by_basis_of(seen):
        modes = batch_modes(seen, lags, settings.modes)
        amplitudes = sum(
            frames[scored - lags + j : total - 2 * lags + j] @ modes[j] for j in range(len(modes))
        )
        return 1 - np.sum((central - amplitudes @ modes[lags].T) ** 2, dtype=float) / before

    causal = 1 - squares @ weights**2 / before
    return causal, removed_by_basis_of(frames[first:]), removed_by_basis_of(frames[first:scored])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=101)
    arguments = parser.parse_args()
    print(
        "| Scene | One pass removes | Share of the batch basis's | Share without hindsight |",
        "|---|---|---|---|",
        sep="\n",
    )
    for name, (scene, *case) in CASES.items():
        causal, batch, fair = share(scene, arguments.seed, *case)
        print(f"| {name} | {causal:.1%} | {causal / batch:.1%} | {causal / fair:.1%} |", flush=True)


if __name__ == "__main__":
    main()
