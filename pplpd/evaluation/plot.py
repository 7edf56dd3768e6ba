"""The gain as a picture. Only this module needs the extra `plot`."""

from collections.abc import Callable
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pplpd.evaluation.gain import Evaluation, Quality

_ALONE, _JOINT = "#a9b1ba", "#1769aa"
_BAR = 0.38


def draw(evaluation: Evaluation, first_name: str, second_name: str, path: Path) -> None:
    """The suffix of `path` chooses the format."""
    # A file's name may hold dollar signs, which matplotlib would take for a formula.
    with rc_context({"text.parse_math": False, "font.size": 9}):
        figure = Figure(figsize=(7, 3.4), dpi=120, layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True)
        _panel(left, "AUC", evaluation, lambda quality: quality.auc)
        _panel(right, f"Precision at {evaluation.k}", evaluation, lambda q: q.precision_at_k)
        names = [name.replace("_", " ") for name in evaluation.scores]
        left.set_yticks(range(len(names)), names)
        left.invert_yaxis()
        figure.legend(
            [*left.containers, *left.lines],
            [f"from {first_name} alone", f"with {second_name}", "chance"],
            loc="outside lower center",
            ncols=3,
            frameon=False,
        )
        which = f" that {second_name} lacks" if evaluation.skip_direct else ""
        figure.suptitle(f"Predicting held-out links of {first_name}{which}", fontweight="bold")
        figure.savefig(path)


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
