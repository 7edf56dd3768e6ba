"""Costs, and what is left of our budget at a peer, in words."""

from collections.abc import Mapping
from typing import Any

from pplpd.cli.output import print_json, remark
from pplpd.results import Forecast
from pplpd.text import counted, duration


def print_forecast(forecast: Forecast, peer: str, *, as_json: bool) -> None:
    if as_json:
        print_json(forecast.as_dict())
    else:
        print(cost_sentence(forecast.cost["pairs"], forecast.cost["probes"], peer))
        if forecast.sampled:
            print(f"That is estimated from a sample of the {forecast.pairs:,} pairs.")
        print(*prospects(forecast), "Nothing was queued.", sep="\n")
    remark_on(forecast)


def cost_sentence(pairs: int, probes: int, peer: str) -> str:
    return f"Cost: {counted(pairs, 'pair')} and {probes:,} probes of our budget at {peer}."


def prospects(forecast: Forecast) -> list[str]:
    if forecast.seconds is None:
        end = "As things stand, the job cannot finish."
    elif forecast.waits:
        end = f"The job would wait for budget, and end by {forecast.ends}."
    else:
        end = (
            f"The job would end in about {duration(max(1, forecast.seconds))}, at {forecast.ends}."
        )
    return [f"Left: {describe_left(forecast.left)}.", end]


def describe_left(left: Mapping[str, Any] | None) -> str:
    if not left:
        return "the peer did not say"
    ever = "" if left["total_pairs"] is None else f"; {counted(left['total_pairs'], 'pair')} in all"
    return (
        f"{counted(left['pairs'], 'pair')} and {left['probes']:,} probes in this window{ever}; "
        f"{left['pairs_per_node']:,} for the node that we asked most about"
    )


def remark_on(forecast: Forecast) -> None:
    if forecast.unknown:
        verb = "names" if forecast.unknown == 1 else "name"
        share = f"{forecast.unknown:,} of {counted(forecast.pairs, 'pair')}"
        remark(f"note: {'about ' * forecast.sampled}{share} {verb} an id that our graph lacks")
    for warning in forecast.warnings:
        remark(f"warning: {warning}")
