"""Draws a result's panels side by side. Only this module needs matplotlib."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fmm_backends.experiments.base import Result

_MARKERS = "os^vD<>"  # so that curves which coincide can still be told apart


def draw(result: Result, path: Path) -> None:
    """Writes a PNG file, without touching pyplot's global state."""
    count = len(result.panels)
    labels = list(dict.fromkeys(curve.label for panel in result.panels for curve in panel.curves))
    figure = Figure(
        figsize=(max(8, 2 + 3.2 * count), 4.6 if count == 1 else 3.6), layout="constrained"
    )
    figure.suptitle(result.title, fontsize="medium")
    legend = {}
    row = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    row[0].set_ylabel(result.panels[0].y_label)
    for axes, panel in zip(row, result.panels, strict=True):
        axes.set(xlabel=panel.x_label, yscale="log" if panel.log else "linear")
        axes.set_title(panel.title, fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        axes.grid(alpha=0.3)
        for curve in panel.curves:
            i = labels.index(curve.label)
            (line,) = axes.plot(
                curve.x,
                curve.y,
                color=colormaps["tab10"](i % 10),
                linestyle="--" if curve.dashed else "-",
                linewidth=1.2,
                marker="" if curve.dashed else _MARKERS[i % len(_MARKERS)],
                fillstyle="none",
            )
            if not curve.dashed:
                legend[curve.label] = line
    figure.legend(legend.values(), legend, loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=90)
