"""Charts of an evaluation. Only this module needs the optional dependency `plot`."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import EngFormatter, LogLocator

from pplpd.analysis.evaluation.curves import Curve
from pplpd.analysis.evaluation.gain import Evaluation

_ALONE, _JOINT, _COUNTS_ONLY, _SUGGESTIONS = "#6b7480", "#1769aa", "#e08a1e", "#1b8a4b"
_HITS = {"hidden_from_both": "links hidden from both", "in_either_file": "links of either file"}


def draw(evaluation: Evaluation, first_name: str, second_name: str, path: Path) -> None:
    """Save the charts to `path`, in the format that its suffix names."""
    # A file's name may hold dollar signs, which matplotlib would take for a formula.
    with rc_context({"text.parse_math": False, "font.size": 9, "axes.titlesize": 9}):
        figure = Figure(figsize=(7.5, 5.8), dpi=110, layout="constrained")
        grid = figure.add_gridspec(2, height_ratios=(4, 3))
        above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _draw_curves(above, evaluation, f"{first_name}, alone and with {second_name}")
        _draw_scores(below, evaluation, second_name)
        figure.savefig(path)


def _draw_curves(figure: SubFigure, e: Evaluation, files: str) -> None:
    panels = figure.subplots(1, len(e.curves), squeeze=False)[0]
    for axes, (name, curve) in zip(panels, e.curves.items(), strict=True):
        _curve(axes, curve)
        axes.set_title(f"{e.group(name)}\nhits: {_HITS[curve.hits]}")
    panels[0].set_ylabel(f"precision at {e.top}")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    candidates = f'"{e.candidate_kind}" candidates' if e.candidate_kind else "Recommendations"
    figure.suptitle(f"{candidates} for {files}", fontweight="bold")


def _curve(axes: Axes, curve: Curve) -> None:
    pairs = [point.pairs for point in curve.points]
    axes.axhline(curve.alone, color=_ALONE, linestyle="--", label="the best alone")
    together = [point.together for point in curve.points]
    axes.plot(pairs, together, "o-", color=_JOINT, label="counts and disclosed links")
    counts_only = [point.links_hidden for point in curve.points]
    axes.plot(pairs, counts_only, "s-", color=_COUNTS_ONLY, markersize=4, label="counts only")
    if row := curve.suggestions:
        axes.plot(row.pairs, row.precision, "D", color=_SUGGESTIONS, label="suggestions")
    name, corner = _spaced(curve.alone_by), (1, curve.alone)
    place = axes.get_yaxis_transform()
    axes.annotate(name, corner, (0, -12), place, "offset points", color=_ALONE, ha="right")
    axes.set(xlabel="pairs spent", xscale="log", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=EngFormatter(sep=""))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)


def _draw_scores(figure: SubFigure, e: Evaluation, second: str) -> None:
    left, right = figure.subplots(1, 2, sharey=True)
    _bars(left, "AUC", e, "auc")
    _bars(right, f"Precision at {e.k}", e, "precision_at_k")
    left.invert_yaxis()
    which = " that it does not have" if e.skip_direct else ""
    figure.suptitle(f"Scores with {second}, for held-out links{which}", fontweight="bold")


def _bars(axes: Axes, title: str, e: Evaluation, measure: str) -> None:
    alone, by = (getattr(of, measure) for of in (e.best_alone, e.alone_by))
    joint = [getattr(gain.joint, measure) for gain in e.scores.values()]
    names, colours = ["the best alone", *map(_spaced, e.scores)], [_ALONE, *[_JOINT] * len(joint)]
    bars = axes.barh(names, [alone, *joint], color=colours)
    axes.bar_label(bars, fmt="%.2f", padding=3, bbox={"color": "white", "pad": 1})
    axes.text(0.02, 0, _spaced(by), color="white", va="center_baseline")
    axes.axvline(alone, color=_ALONE, linestyle="--", zorder=0)
    axes.set(title=f"{title} (chance: {getattr(e.chance, measure):.2f})", xlim=(0, 1.13), xticks=[])
    axes.tick_params(left=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def _spaced(name: str) -> str:
    return name.replace("_", " ")
