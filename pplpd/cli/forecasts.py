"""A job's forecast and plan, in words."""

from collections.abc import Callable, Iterator

import msgspec

from pplpd.cli.output import print_json, remark
from pplpd.core.protocol.messages import BudgetLeft
from pplpd.model.results import Forecast, Plan
from pplpd.model.text import counted, duration


def print_forecast(forecast: Forecast, peer: str, *, as_json: bool) -> None:
    if as_json:
        print_json(forecast)
    else:
        print(*_sentences(forecast, peer, with_outlook=True), "Nothing was queued.", sep="\n")
    remark_on_forecast(forecast)


def remark_on_forecast(forecast: Forecast) -> None:
    if forecast.unknown:
        verb = "names" if forecast.unknown == 1 else "name"
        share = f"{forecast.unknown:,} of {counted(forecast.pairs, 'pair')}"
        remark(f"note: {'about ' * forecast.sampled}{share} {verb} an id that our graph lacks")
    for warning in forecast.warnings:
        remark(f"warning: {warning}")


def show_plan(plan: Plan, peer: str, *, dry_run: bool, as_json: bool) -> None:
    """It is the result of a dry run, and otherwise a remark."""
    if dry_run and as_json:
        print_json(plan)
    show: Callable[[str], None] = print if dry_run and not as_json else remark
    show(plan.leak)
    if plan.forecast:
        for sentence in _sentences(plan.forecast, peer, with_outlook=dry_run):
            show(sentence)
    else:  # the daemon is older than this client
        show(_cost_sentence(plan.pairs, plan.probes, peer))
    if plan.note:
        remark(f"note: {plan.note}")
    for warning in plan.forecast.warnings if plan.forecast else ():
        remark(f"warning: {warning}")


def describe_left(left: BudgetLeft | None) -> str:
    if left is None:
        return "the peer did not say"
    ever = "" if left.total_pairs is None else f"; {counted(left.total_pairs, 'pair')} in all"
    return (
        f"{counted(left.pairs, 'pair')} and {left.probes:,} probes in this window{ever}; "
        f"at least {counted(left.pairs_per_node, 'more pair')} for any one node"
    )


def _sentences(forecast: Forecast, peer: str, *, with_outlook: bool) -> Iterator[str]:
    for name, own in (forecast.peers or {peer: forecast}).items():
        yield _cost_sentence(own.cost["pairs"], own.cost["probes"], name)
        if own.sampled:
            yield f"That is estimated from a sample of the {own.pairs:,} pairs."
        if with_outlook:
            yield f"Left: {describe_left(msgspec.convert(own.left, BudgetLeft | None))}."
            yield _end_sentence(own)


def _cost_sentence(pairs: int, probes: int, peer: str) -> str:
    return f"Cost: {counted(pairs, 'pair')} and {probes:,} probes of our budget at {peer}."


def _end_sentence(forecast: Forecast) -> str:
    if forecast.seconds is None:
        return "As things stand, the job cannot finish."
    if forecast.waits:
        return f"The job would wait for budget, and end by {forecast.ends}."
    return f"The job would end in about {duration(max(1, forecast.seconds))}, at {forecast.ends}."
