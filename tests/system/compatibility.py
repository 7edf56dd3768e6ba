"""Daemons of earlier revisions and one from the working tree answer each other.

    python -m tests.system.compatibility REVISION...

Each side's files are written by its own commands, and every answer is compared with networkx.
"""

import argparse
import sys
from pathlib import Path

import networkx as nx

from pplpd.core.policy import PRESETS
from tests.helpers.support import (
    ROOT,
    eventually,
    expected,
    joint_count,
    unlinked_pairs,
    write_links,
)
from tests.helpers.weighted import weighted_scores
from tests.system.common import Tally
from tests.system.sides import Side, install, old_and_new

SUITES = ("x25519", "modp2048", "strict", "auto")
# At this ε the noise is beyond 3 less than once in 10^8 answers.
NOISY = {"modes": ["sealed"], "direct_links": "hide", "epsilon": 5.0}
REFUSED = 3


class Direction:
    """One daemon asks the other, at the call of one side's client library or command line."""

    def __init__(
        self, tally: Tally, caller: Side, asker: Side, answerer: Side, setting: str = ""
    ) -> None:
        self._tally, self._caller, self._asker, self._answerer = tally, caller, asker, answerer
        self._title = f"{setting}{asker.name} asks {answerer.name}, from the {caller.name} client"
        self._graphs = ours, theirs = asker.graph, answerer.graph
        self._unlinked = [("n7", "nobody"), ("ours", "theirs"), *unlinked_pairs(ours, theirs, 4)]
        self._linked_at_peer = next(link for link in theirs.edges if not ours.has_edge(*link))
        self._linked_here = next(link for link in ours.edges if not theirs.has_edge(*link))
        self._pairs = [*self._unlinked, self._linked_at_peer, self._linked_here]

    def check_every_protocol(self) -> None:
        for suite in filter(self._asker.knows, SUITES):
            self._asker.set("ask", suite=suite)
            if suite == "auto" or self._answerer.knows(suite):
                self._check_protocol(suite, "psi")
            else:
                self.check_refusal(f"{suite} is refused", "too old to have strict")
        self._asker.set("ask", suite="x25519")
        self._check_protocol("sealed", "sealed")
        self._answerer.set("answer", **NOISY)
        self.check_noisy(NOISY["epsilon"], 3)
        if self._answerer.knows("strict"):
            self._answerer.set("answer", suites=["strict"])
            self.check_refusal('x25519 is refused by suites = ["strict"]', "newer pplpd")

    def _check_protocol(self, protocol: str, mode: str) -> None:
        self._answerer.set("answer", degrees=True)
        self.check_counts(protocol, mode=mode)
        self._check_cover(protocol, mode)
        if mode == "psi":
            self.check_scores(protocol)
        self._answerer.set("answer", direct_links="hide")
        self._equal(
            f"{protocol} hidden link",
            _outcomes(self._ask([self._linked_at_peer], mode=mode)),
            [("ok", joint_count(*self._graphs, *self._linked_at_peer))],
        )

    def check_counts(self, protocol: str, **options) -> None:
        wanted = expected(*self._graphs, self._pairs)
        self._equal(f"{protocol} counts", _outcomes(self._ask(self._pairs, **options)), wanted)
        self._equal(
            f"{protocol} job", _outcomes(self._ask(self._pairs, job=True, **options)), wanted
        )

    def _check_cover(self, protocol: str, mode: str) -> None:
        before = self._answerer.charged()
        results = self._ask([self._linked_here], job=True, mode=mode, cover=True)
        self._equal(
            f"{protocol} cover sends our own link",
            (_outcomes(results), self._answerer.charged() - before),
            ([("linked_locally", None)], 1),
        )

    def check_scores(self, protocol: str) -> None:
        union, pairs = nx.compose(*self._graphs), self._unlinked[1:]
        pairs = [pair for pair in pairs if all(node in union for node in pair)]
        for name, oracle in (
            ("jaccard", nx.jaccard_coefficient),
            ("preferential_attachment", nx.preferential_attachment),
        ):
            results = self._ask(pairs, scores=[name])
            self._equal(
                f"{protocol} {name}",
                [round(result.get("scores", {}).get(name, -1), 5) for result in results],
                [round(score, 5) for *_, score in oracle(union, pairs)],
            )

    def check_noisy(self, epsilon: float, most_noise: int) -> None:
        results = self._ask(self._unlinked, mode="sealed")
        near = [
            result.get("epsilon") == epsilon
            and abs(result["common_neighbours"] - joint_count(*self._graphs, *pair)) <= most_noise
            for result, pair in zip(results, self._unlinked, strict=True)
        ]
        self._holds(f"sealed with epsilon = {epsilon}", all(near), results)

    def check_refusal(self, what: str, words: str, **options) -> None:
        """Both a query and a job must end in a refusal that has the words, and costs nothing."""
        pair, before = self._unlinked[1:2], self._answerer.charged()
        results = [*self._ask(pair, **options), *self._ask(pair, job=True, **options)]
        clear = [r["status"] == "refused" and words in r["reason"] for r in results]
        self._holds(what, all(clear), results)
        self._equal(f"{what}, free of charge", self._answerer.charged(), before)

    def check_suggest_is_refused(self) -> None:
        words = ["recommend", self._answerer.name, "n7", "--mode", "suggest"]
        self.check_command(words, REFUSED, "newer pplpd")

    def check_what_needs_strict(self) -> None:
        """The weighted scores and the id check, between two daemons that both have them."""
        self._asker.set("ask", suite="auto")
        self._answerer.set("answer", neighbour_degrees=True, overlap=True)
        results = self._ask(self._unlinked, scores=["adamic_adar"])
        self._equal(
            "adamic_adar",
            [round(result.get("scores", {}).get("adamic_adar", -1), 5) for result in results],
            [round(weighted_scores(*self._graphs, *p)["adamic_adar"], 5) for p in self._unlinked],
        )
        ours, theirs = map(set, self._graphs)
        share = f"{len(ours & theirs) / len(ours):.1%} of our ids"
        self.check_command(["overlap", self._answerer.name], 0, share)

    def check_against_version_0_1(self) -> None:
        """What needs only our own daemon must work, and the rest must be refused clearly."""
        self._asker.set("ask", suite="auto")
        self._answerer.set("answer", degrees=True)
        self._equal("auto takes x25519", self._ask(self._unlinked[:1])[0].get("suite"), "x25519")
        self._equal(
            "linked counts our own link",
            _outcomes(self._ask([self._linked_here], linked=True)),
            [("linked_locally", joint_count(*self._graphs, *self._linked_here))],
        )
        for scores in (["adamic_adar"], ["jaccard", "resource_allocation"]):
            self.check_refusal(f"{' with '.join(scores)} is refused", "pplpd", scores=scores)
        peer, file = self._answerer.name, write_links(self._asker.folder / "pairs", self._pairs)
        self.check_command(["overlap", peer], REFUSED, "newer pplpd")
        self.check_command(["submit", peer, file, "--dry-run"], 0, f"{len(self._pairs)} pairs")

    def check_released_commands(self) -> None:
        peer, file = self._answerer.name, write_links(self._asker.folder / "pairs", self._pairs)
        count = joint_count(*self._graphs, "ours", "theirs")
        self.check_command(["query", peer, "ours", "theirs"], 0, f"have {count} common")
        self.check_command(["submit", peer, file, "--wait"], 0, "")
        self.check_command(["results", 1], 0, "common_neighbours")
        self.check_command(["recommend", peer, "n7", "--shortlist", 3], 0, "candidate")
        self.check_command(["peer", "ping", peer], 0, "pairs_per_node")
        for word in ("status", "budget", "jobs"):
            self.check_command([word], 0, peer)
        for word in ("audit", "reload"):
            self.check_command([word], 0, "")

    def check_command(self, words: list, status: int, printed: str) -> None:
        done = self._caller.command(self._asker, *words)
        as_meant = done.returncode == status and printed in done.stdout + done.stderr
        self._holds(f"`{words[0]}` exits with {status}", as_meant, done)

    def _ask(self, pairs: list[tuple[str, str]], *, job: bool = False, **options) -> list[dict]:
        order = {"peer": self._answerer.name, "pairs": pairs, "job": job, "options": options}
        return self._caller.ask(self._asker, order)

    def _equal(self, what: str, got: object, wanted: object) -> None:
        self._tally.equal(f"{self._title}: {what}", got, wanted)

    def _holds(self, what: str, condition: object, evidence: object) -> None:
        self._tally.holds(f"{self._title}: {what}", condition, evidence)


def _outcomes(results: list[dict]) -> list[tuple[str, int | None]]:
    return [(result["status"], result.get("common_neighbours")) for result in results]


def check_policy(tally: Tally, old: Side, new: Side, policy: str) -> None:
    """With the files just as `pair` and the old `peer add` wrote them."""
    inward = Direction(tally, old, old, new, f"{policy}: ")
    outward = Direction(tally, new, new, old, f"{policy}: ")
    if policy == "standard" and old.has_strict:
        inward.check_counts("default")
        outward.check_counts("default")
    elif policy == "standard":
        inward.check_refusal("psi is refused", "newer pplpd")
        outward.check_refusal("psi is refused", "too old to have strict")
        inward.check_counts("sealed", mode="sealed")
        outward.check_counts("sealed", mode="sealed")
    elif policy == "trusted":
        inward.check_counts("default")
        inward.check_scores("default")
        outward.check_counts("default")
    else:
        inward.check_refusal("psi is refused", "--mode sealed")
        inward.check_noisy(0.5, 40)
        outward.check_counts("default")


def check_added_peers(tally: Tally, old: Side, new: Side) -> None:
    # A command of one release meets the daemon of the other between an install and its restart.
    for caller, asker, answerer in ((new, old, new), (old, new, old), (new, new, old)):
        Direction(tally, caller, asker, answerer).check_released_commands()
    if old.has_strict:
        for asker, answerer in ((old, new), (new, old)):
            Direction(tally, asker, asker, answerer).check_what_needs_strict()
    else:
        Direction(tally, new, new, old).check_against_version_0_1()
    for caller, asker, answerer in ((old, old, new), (new, new, old), (old, new, old)):
        Direction(tally, caller, asker, answerer).check_every_protocol()
    # An old peer would hang up on a message of these modes, which `check` looks for.
    new.set("answer", modes=["psi", "sealed", "blind", "suggest"], direct_links="disclose")
    Direction(tally, old, old, new).check_counts("beside blind and suggest")
    Direction(tally, new, new, old).check_suggest_is_refused()
    advice = "pair --replace --blind" if old.has_blind else "newer pplpd"
    Direction(tally, new, new, old).check_refusal("blind is refused", advice, mode="blind")
    if old.has_blind:
        old.set("answer", modes=["blind"])
        for caller, asker, answerer in ((old, old, new), (new, new, old), (old, new, old)):
            Direction(tally, caller, asker, answerer).check_counts("blind", mode="blind")


def check_dialling(tally: Tally, old: Side, new: Side) -> None:
    """A release cannot ask over our connection, and both ways of finding that out say so."""
    new.command(new, "peer", "set", old.name, "dial=true")
    new.command(new, "reload")
    failure = eventually(lambda: new.events("dial.failed"))[0]
    tally.holds("a release is too old for dial", "too old" in failure, failure)
    said = old.command(old, "peer", "add", ROOT / "tests/stored/v2/old.card").stderr
    tally.holds("a release refuses a card without an address", "upgrade pplpd" in said, said)


def check(tally: Tally, earlier: Path, policy: str | None) -> None:
    with old_and_new(earlier, policy) as (old, new):
        if policy:
            check_policy(tally, old, new, policy)
        else:
            check_added_peers(tally, old, new)
            check_dialling(tally, old, new)
        for side in (old, new):
            faults = side.events("connection.dropped", "connection.rejected", "internal_error")
            tally.equal(f"{side.name} dropped no connection, and met no bug", faults, [])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("revisions", nargs="+")
    tally = Tally()
    for revision in parser.parse_args().revisions:
        print(f"Against {revision}:", flush=True)
        for policy in (None, *PRESETS):
            check(tally, install(revision), policy)
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
