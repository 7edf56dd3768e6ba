"""Charts of an evaluation. Only this module needs the optional dependency `plot`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pplpd.analysis.evaluation.curves import Curve
from pplpd.analysis.evaluation.gain import Evaluation, Quality

_ALONE, _JOINT, _COUNTS_ONLY = "#a9b1ba", "#1769aa", "#e08a1e"
_BAR = 0.38


def draw(evaluation: Evaluation, first_name: str, second_name: str, path: Path) -> None:
    """Save the charts to `path`, in the format that its suffix names."""
    # A file's name may hold dollar signs, which matplotlib would take for a formula.
    with rc_context({"text.parse_math": False, "font.size": 9}):
        figure = Figure(figsize=(7, 6.6), dpi=120, layout="constrained")
        grid = figure.add_gridspec(2, height_ratios=(6, 5))
        above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _draw_scores(above, evaluation, first_name, second_name)
        _draw_curves(below, evaluation, second_name)
        figure.savefig(path)


def _draw_scores(figure: SubFigure, evaluation: Evaluation, first: str, second: str) -> None:
    left, right = figure.subplots(1, 2, sharey=True)
    _panel(left, "AUC", evaluation, lambda quality: quality.auc)
    _panel(right, f"Precision at {evaluation.k}", evaluation, lambda q: q.precision_at_k)
    names = [name.replace("_", " ") for name in evaluation.scores]
    left.set_yticks(range(len(names)), names)
    left.invert_yaxis()
    labels = [f"from {first} alone", f"with {second}", "chance"]
    _legend(figure, [*left.containers, *left.lines], labels)
    which = f" that {second} lacks" if evaluation.skip_direct else ""
    figure.suptitle(f"Predicting held-out links of {first}{which}", fontweight="bold")


def _draw_curves(figure: SubFigure, evaluation: Evaluation, second: str) -> None:
    panels = figure.subplots(1, len(evaluation.curves), squeeze=False)[0]
    for axes, (name, curve) in zip(panels, evaluation.curves.items(), strict=True):
        _curve(axes, f"{curve.nodes} {name.replace('_', '-')} nodes", curve)
    labels = ["alone", f"with {second}", "with counts only", "the best possible"]
    _legend(figure, panels[0].lines, labels)
    figure.suptitle(f"Precision at {evaluation.top} for each node", fontweight="bold")


def _legend(figure: SubFigure, handles: Sequence[Any], labels: list[str]) -> None:
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _curve(axes: Axes, title: str, curve: Curve) -> None:
    pairs = [point.pairs for point in curve.points]
    axes.axhline(curve.alone, color=_ALONE, linewidth=3)
    axes.plot(pairs, [point.together for point in curve.points], "o-", color=_JOINT)
    axes.plot(pairs, [point.links_hidden for point in curve.points], "s-", color=_COUNTS_ONLY)
    axes.axhline(curve.possible, color="black", linestyle=":", linewidth=1)
    axes.set(title=title, xlabel="pairs spent", xlim=(0, None), ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.spines[["top", "right"]].set_visible(False)


def _panel(
    axes: Axes, title: str, evaluation: Evaluation, measure: Callable[[Quality], float]
) -> None:
    gains = evaluation.scores.values()
    for shift, colour, qualities in (
        (-_BAR / 2, _ALONE, [gain.alone for gain in gains]),
        (_BAR / 2, _JOINT, [gain.joint for gain in gains]),
    ):
        places = [row + shift for row in range(len(qualities))]
        bars = axes.barh(places, [measure(q) for q in qualities], _BAR, color=colour)
        axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.axvline(measure(evaluation.chance), color="black", linestyle=":", linewidth=1)
    axes.set(title=title, xlim=(0, 1.13), xticks=[])
    axes.tick_params(left=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
