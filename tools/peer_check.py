"""Compare SNR and contrast curves with VIP's, and plain KLIP with pyKLIP's, on simulated data.

pip install ".[peers]" && python tools/peer_check.py
"""

import argparse
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pyklip.klip import klip_math
from vip_hci import metrics
from vip_hci.fm import normalize_psf
from vip_hci.var import frame_center

import stream_stklip
from mkid_emulator import Emulator, load_scene
from stream_stklip.science.measuring import photometry
from stream_stklip.science.measuring.contrast import contrast_curve, threshold_snr
from stream_stklip.science.measuring.psf import core_flux

RESOLUTION_PX = 4.0


def simulate(side, seed):
    """Photon-count frames of the demo scene, with no bad pixels since the peers take none, and the PSF."""
    detector = {"nx": side, "ny": side, "resolution_px": RESOLUTION_PX, "dead_fraction": 0}
    emulator = Emulator(load_scene("demo", detector=detector, companions=[]), seed, 0.6)
    cube = np.random.default_rng(seed).poisson(np.concatenate(list(emulator.intensities())))
    return cube.astype(float), emulator.observation.truth.psf_cps * 1e-3


def compare_snr(cube, _psf):
    image = cube.mean(axis=0)
    center = frame_center(image)[::-1]
    y, x = np.nonzero(abs(photometry.distance_px(image.shape, center) - 17) < 11)
    points = list(zip(x[::7].tolist(), y[::7].tolist(), strict=True))
    theirs = np.array([metrics.snr(image, point, RESOLUTION_PX) for point in points])
    ours = np.array([photometry.snr(image, center, point, RESOLUTION_PX) for point in points])
    mapped = photometry.snr_map(image, center, RESOLUTION_PX)[y[::7], x[::7]]
    yield f"snr at {len(points)} positions, largest difference", abs(ours - theirs).max(), 1e-6
    yield "snr_map there, largest difference", abs(mapped - theirs).max(), 0.1


def halved_mean(cube, angle_list, verbose=False):
    """A reduction whose throughput is known to be one half."""
    return cube.mean(axis=0) / 2


def compare_contrast(cube, psf):
    cube = cube[: len(cube) // 4 * 4].reshape(4, -1, *cube.shape[1:]).mean(axis=1)
    star_flux = core_flux(psf, RESOLUTION_PX)
    template = normalize_psf(psf, RESOLUTION_PX, size=21, verbose=False)
    table = metrics.contrast_curve(
        cube, np.zeros(len(cube)), template, RESOLUTION_PX, 0.01, star_flux, halved_mean,
        smooth=False, plot=False, verbose=False,
    )  # fmt: skip
    table = table[table["distance"] >= 2 * RESOLUTION_PX]
    separations, image = table["distance"].to_numpy(), halved_mean(cube, None)
    center = frame_center(image)[::-1]
    ours = contrast_curve(image, center, RESOLUTION_PX, star_flux, separations_px=separations, throughput=0.5)
    ratio = ours.limit / table["sensitivity_student"].to_numpy()
    outer = separations >= 4 * RESOLUTION_PX
    yield "contrast, 2 to 4 λ/D: median ratio to VIP's, less 1", np.median(ratio[~outer]) - 1, 0.25
    yield "contrast, beyond: median ratio to VIP's, less 1", np.median(ratio[outer]) - 1, 0.1
    # VIP divides the scatter by n where we use n − 1, and counts the tested aperture among the noise.
    n = np.floor(2 * np.pi * separations / RESOLUTION_PX)
    convention = threshold_snr(n - 1) * np.sqrt(1 + 1 / (n - 1)) / (threshold_snr(n) * np.sqrt(1 + 1 / n))
    alike = ratio / (convention * np.sqrt(n / (n - 1)))
    yield "the same in VIP's convention, all rings: median", np.median(alike) - 1, 0.05
    yield "the same in VIP's convention, all rings: rms", np.sqrt(np.mean((alike - 1) ** 2)), 0.15


def compare_klip(cube, _psf, modes=10):
    """pyKLIP removes each frame's spatial mean and we the mean frame, so both get frames with neither."""
    frames = cube[:, 17:-17, 17:-17] - cube[:, 17:-17, 17:-17].mean(axis=0)
    frames = (frames - frames.mean(axis=(1, 2), keepdims=True)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "cube.npy"), frames)
        options = {"lags": 0, "modes": modes, "rank": "full", "two_pass": True, "baseline": "mean"}
        options |= {
            "flash_veto": False,
            "hot_pixel_veto": False,
            "center": (15, 15),
            "resolution": RESOLUTION_PX,
        }
        stream_stklip.replay(Path(folder, "cube.npy"), Path(folder, "out.h5"), save_frames=True, **options)
        ours = np.array(stream_stklip.open_result(Path(folder, "out.h5")).residuals).reshape(len(frames), -1)
    rows = frames.reshape(len(frames), -1).astype(float)
    theirs = np.array([klip_math(row, rows, np.array([modes]))[:, 0] for row in rows[::30]])
    error = np.linalg.norm(ours[::30] - theirs) / np.linalg.norm(theirs)
    yield f"KLIP residuals, {modes} modes, relative rms difference", error, 1e-3


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=100)
    seed = parser.parse_args().seed
    print(f"VIP {version('vip_hci')}, pyKLIP {version('pyklip')}; simulated demo scene, seed {seed}")
    failed = 0
    for side in (65, 64):
        data = simulate(side, seed)
        for compare in (compare_snr, compare_contrast, compare_klip):
            for what, figure, allowed in compare(*data):
                verdict = "ok" if abs(figure) <= allowed else "FAILS"
                failed += verdict != "ok"
                print(f"{side} x {side}  {what:<56} {figure:9.2g}  allowed {allowed:<6g} {verdict}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
