"""What a user is told before a job is queued: its cost, its outlook and the warnings."""

import time
from collections.abc import Mapping, Sequence
from itertools import chain

import msgspec

from pplpd.core.answering.refusals import forbidden
from pplpd.core.asking.options import QueryOptions
from pplpd.core.policy import Policy
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import Terms
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.cost import Cost, JobSample, cost_of
from pplpd.jobs.outlook import (
    Outlook,
    node_schedule,
    outlook,
    policy_changes,
    total_pairs_warnings,
    unfinished_warnings,
)
from pplpd.model.errors import PeerError
from pplpd.model.results import Forecast
from pplpd.model.text import counted, timestamp

# On the budget that we suggest: for queries in the meantime, and for a cost that was estimated.
_MARGIN, _SAMPLING_MARGIN = 1.05, 1.25

_MOSTLY_UNKNOWN = (
    "most pairs name an id that our graph lacks, so their counts may be wrongly low; "
    "check the columns, the prefixes and how the ids are spelt"
)


def forecast(
    job: JobSample,
    snapshot: Snapshot,
    options: QueryOptions,
    reply: Terms | PeerError,
    other_jobs: Sequence[int],
    blind_costs: Mapping[int, Cost] | None = None,
) -> Forecast:
    """`reply` is the peer's to a ping, and `other_jobs` are the pairs that each has yet to ask."""
    terms, seen = None if isinstance(reply, PeerError) else reply, sum(map(len, job.pages))
    protocol = options.protocol(snapshot, terms)
    if blind_costs:
        usual = blind_costs[Policy().blind_size]
        cost = blind_costs.get(protocol.limit(terms), usual) if terms else usual
    else:
        sent = [
            [pair for pair in page if not any(map(snapshot.withholds, pair))] for page in job.pages
        ]
        cost = cost_of(sent, job.scale, snapshot.graph, options, protocol, terms)
    now, schedule, peer_set = time.time(), None, None
    if not (cost.pairs or cost.too_large):  # we link them all, so the peer has no part in it
        prospect = Outlook(now, False, [])
    elif terms is None:
        prospect = Outlook(
            None, False, [f"the job must wait until {options.peer} answers: {reply}"]
        )
    else:
        competing = sum(min(pairs, cost.pairs) for pairs in other_jobs)
        prospect = outlook(cost, options, protocol, terms, competing, now)
        is_allowed = not forbidden(Requirements(protocol, options.required_flags), terms)
        if is_allowed and protocol.hides_pair and not terms.index:
            prospect.warnings.append(
                f"the job must first wait for {options.peer} to build its index"
            )
        if job.nodes and cost.pairs and is_allowed:
            schedule = node_schedule(job.nodes, cost, terms, now)
            prospect.warnings.extend(unfinished_warnings(schedule, options.peer, terms, now))
            prospect.warnings.extend(total_pairs_warnings(cost, options.peer, terms))
        margin = _SAMPLING_MARGIN if seen < job.pairs else _MARGIN
        spare = margin * (1 + competing / max(1, cost.pairs))
        # A peer that says nothing of `paths` is too old for `peer set`.
        if terms.paths is not None and (changes := policy_changes(cost, options, terms, spare)):
            peer_set = " ".join(["pplpd peer set", snapshot.trust_store.own_name, *changes])
            prospect.warnings.append(
                f"to let the job run at once, {options.peer} would run this, and reload: {peer_set}"
            )
    return Forecast(
        pairs=job.pairs,
        unknown=cost.unknown,
        cost={key: getattr(cost, key) for key in ("pairs", "pairs_per_node", "probes")},
        sampled=seen < job.pairs,
        left=msgspec.to_builtins(terms.left) if terms else None,
        waits=prospect.waits,
        seconds=None if prospect.ends is None else round(prospect.ends - now, 1),
        ends=None if prospect.ends is None else timestamp(prospect.ends),
        warnings=[_MOSTLY_UNKNOWN] * (2 * cost.unknown > job.pairs) + prospect.warnings,
        nodes=schedule._asdict() if schedule else None,
        peer_set=peer_set,
    )


def protected_warnings(job: JobSample, snapshot: Snapshot) -> list[str]:
    refuses = bool(snapshot.withheld.listed)
    is_protected = snapshot.withholds if refuses else snapshot.graph.protected.__contains__
    found = sum(any(map(is_protected, pair)) for pair in chain(*job.pages))
    if not (count := round(job.scale * found)):
        return []
    fate = "will be refused here" if refuses else "will be asked all the same"
    return [f"{counted(count, 'pair')} with a protected id {fate}; see `protect_queries`"]


def last_to_end(forecasts: Mapping[str, Forecast]) -> Forecast:
    """One forecast from those for each peer, with the warnings of all."""
    last = max(forecasts.values(), key=lambda each: (each.seconds is None, each.seconds or 0))
    if len(forecasts) == 1:
        return last
    warnings = dict.fromkeys(warning for each in forecasts.values() for warning in each.warnings)
    return msgspec.structs.replace(last, warnings=list(warnings), peers=dict(forecasts))
