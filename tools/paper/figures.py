"""The pictures of docs/paper.md."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scene import Swept
from sinusoids import ANGLES, LAGS, LineTest

_DPI = 80


def draw_covariances(test: LineTest, path: Path) -> None:
    figure = Figure(figsize=(9, 7.6), layout="constrained")
    axes = figure.subplots(4, len(LAGS), sharex=True, sharey=True)
    rows = {
        "fixed, simulated": test.simulated,
        "fixed, closed form": test.closed_form,
        "Gaussian, simulated": test.gaussian,
        "the paper's formula": test.paper,
    }
    half_step = (ANGLES[1] - ANGLES[0]) / 2
    top, extent = test.paper.max(), (ANGLES[0] - half_step, ANGLES[-1] + half_step) * 2
    for row, (name, covariances) in zip(axes, rows.items(), strict=True):
        for panel, covariance in zip(row, covariances, strict=True):
            shown = panel.imshow(covariance / top, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent)
        row[0].set_ylabel(f"{name}\n$x_1$ (λ/D)")
    for column, lag in zip(axes.T, LAGS, strict=True):
        column[0].set_title(f"lag {lag}")
        column[-1].set_xlabel("$x_2$ (λ/D)")
    axes[0, 0].set(xlim=(3, 8), ylim=(3, 8))
    figure.colorbar(shown, ax=axes, shrink=0.6, label="covariance of intensity, scaled")
    figure.savefig(path, dpi=_DPI)


def draw_images(swept: dict[str, Swept], path: Path) -> None:
    settings = [(0, 10), (2, 10), (2, 50)]
    figure = Figure(figsize=(10, 2.4 * len(swept)), layout="constrained")
    axes = figure.subplots(len(swept), 1 + len(settings), squeeze=False)
    for row, (name, found) in zip(axes, swept.items(), strict=True):
        top = found.mean.max()
        for panel, image in zip(
            row, [found.mean, *(found.images[found.cell(*s)] for s in settings)], strict=True
        ):
            shown = panel.imshow(image / top, "RdBu_r", vmin=-0.5, vmax=0.5, origin="lower")
            panel.set(xticks=[], yticks=[])
        row[0].set_ylabel(name)
    for panel, title in zip(
        axes[0], ["raw mean", *(f"L = {a}, {b} modes" for a, b in settings)], strict=True
    ):
        panel.set_title(title)
    figure.colorbar(shown, ax=axes, shrink=0.6, extend="both", label="over the raw mean's peak")
    figure.savefig(path, dpi=_DPI)


def draw_sweep(found: Swept, variants: dict[str, Swept], path: Path) -> None:
    """Colours are the preset's lags; grey lines are the variants at L = 2."""
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(found.lags)))
    titles = {
        "variance": "image variance",
        "signal": "signal",
        "signal_over_std": "signal / ring's standard deviation",
        "signal_over_mean": "signal / ring's mean",
    }
    for panel, (name, title) in zip(axes, titles.items(), strict=False):
        for lags, curve, colour in zip(found.lags, found.figures[name], colours, strict=True):
            panel.plot(found.modes[1:], np.abs(curve[1:]), color=colour, lw=1.2, label=f"L = {lags}")
        for (label, other), style in zip(variants.items(), (":", "--"), strict=False):
            curve = other.figures[name][other.lags.index(2)]
            panel.plot(other.modes[1:], np.abs(curve[1:]), style, color="0.3", label=f"{label}, L = 2")
        panel.set(title=title, xlabel="modes", ylabel="over the raw mean's", xscale="log")
        panel.set_yscale("linear" if name == "signal" else "log")
    for panel, modes in zip(axes[4:], (5, 20), strict=True):
        limits = found.column("contrast")[:, found.modes.index(modes)]
        for curve, colour in zip(limits, colours, strict=True):
            panel.semilogy(found.separation_px, curve, color=colour, lw=1.2)
        panel.semilogy(found.separation_px, found.table["contrast"][0], color="tab:red", label="raw mean")
        panel.set(title=f"5σ contrast, {modes} modes", xlabel="separation (pixels)")
        panel.legend()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=_DPI)
