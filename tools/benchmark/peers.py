"""What people use today. Each job runs in a process of its own, free to use every core, and prints JSON.

This file needs only the peers, not stream-stklip.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def timed(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def assembled_chain(table):
    """h5py, numpy.histogram2d and IncrementalPCA: 10 components, batches of 100 frames, no lags."""
    import h5py
    import hdf5plugin  # noqa: F401
    from sklearn.decomposition import IncrementalPCA

    with h5py.File(table) as file:
        rows, res_ids = file["photons/photontable"][:], file["beammap/map"][:].T.ravel()
    pixel_of = np.zeros(res_ids.max() + 1, np.int32)
    pixel_of[res_ids] = np.arange(len(res_ids))
    count = int(rows["time"].max()) // 1000 + 1
    edges = np.arange(count + 1) * 1000, np.arange(len(res_ids) + 1)
    frames = np.histogram2d(rows["time"], pixel_of[rows["resID"]], edges)[0].astype(np.float32)
    pca, total = IncrementalPCA(10), 0.0
    for batch in np.array_split(frames, count // 100):
        pca.partial_fit(batch)
        total += (batch - pca.inverse_transform(pca.transform(batch))).sum(axis=0)
    return {"frames": count}


def pyklip(cube):
    from pyklip.klip import klip_math

    frames = np.load(cube).astype(float)
    frames = frames.reshape(len(frames), -1)

    def project():
        # One basis for all frames, which is far kinder than pyKLIP's usual one for each.
        _, basis = klip_math(frames[0], frames, np.array([10]), return_basis=True)
        centred = frames - frames.mean(axis=1, keepdims=True)
        return (centred - centred @ basis.T @ basis).mean(axis=0)

    return {"seconds": timed(project)}


def vip(cube):
    from vip_hci.psfsub import pca

    frames = np.load(cube)
    options = {"ncomp": 10, "svd_mode": "randsvd", "imlib": "skimage", "collapse": "mean", "verbose": False}
    return {"seconds": timed(lambda: pca(frames, np.zeros(len(frames)), **options))}


def papers_way(cube):
    """Dense lag blocks and scipy.linalg.eigh, L = 2, with whole-matrix products instead of its frame loop."""
    from scipy.linalg import eigh

    frames = np.load(cube).astype(float)
    frames = frames.reshape(len(frames), -1)

    def project():
        x, (n, pixels) = frames - frames.mean(axis=0), frames.shape
        blocks = [x[lag:].T @ x[: n - lag] / (n - lag - 1) for lag in range(5)]
        matrix = np.block(
            [[blocks[i - j] if i >= j else blocks[j - i].T for j in range(5)] for i in range(5)]
        )
        modes = eigh(matrix, subset_by_index=(len(matrix) - 10, len(matrix) - 1))[1].reshape(5, pixels, 10)
        return (frames[2:-2] - sum(frames[j : n - 4 + j] @ modes[j] for j in range(5)) @ modes[2].T).mean(
            axis=0
        )

    return {"seconds": timed(project)}


def mkidcore(folder):
    from mkidcore.binfile.mkidbin import parse

    files, photons = sorted(map(str, Path(folder).glob("*.bin"))), []
    times = [timed(lambda: photons.append(sum(len(parse(name)) for name in files))) for _ in range(3)]
    return {"seconds": float(np.median(times)), "photons": photons[0]}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
