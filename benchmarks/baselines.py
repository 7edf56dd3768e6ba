"""What pplpd is measured against: a PSI library, and the bare arithmetic."""

import random
from collections.abc import Callable
from statistics import mean, median
from typing import NamedTuple

import gmpy2
import private_set_intersection.python as openmined

from benchmarks.common import Case, seconds_of
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.group import Group
from pplpd.core.protocol.blind import list_sizes
from pplpd.core.protocol.sets import padded_size


def three_sets(around_x: set[str], around_y: set[str]) -> list[set[str]]:
    return [around_x - around_y, around_y - around_x, around_x & around_y]


def openmined_count(case: Case) -> int:
    """The same protocol as three cardinality calls: exact sets, one process, no network."""
    ours, (only_x, only_y, both) = three_sets(*case.sets[:2]), three_sets(*case.sets[2:])
    counts = []
    for asked, held in zip(ours, (only_y, only_x, both), strict=True):
        client = openmined.client.CreateWithNewKey(False)
        server = openmined.server.CreateWithNewKey(False)
        setup = server.CreateSetupMessage(0.0, len(asked), list(held), openmined.DataStructure.RAW)
        response = server.ProcessRequest(client.CreateRequest(list(asked)))
        counts.append(client.GetIntersectionSize(setup, response))
    return len(ours[2]) + len(both) + counts[0] + counts[1] - counts[2]


def openmined_seconds(cases: list[Case]) -> float:
    if openmined_count(cases[0]) != cases[0].count:
        raise SystemExit("the baseline's count is wrong")
    return median(seconds_of(lambda case=case: openmined_count(case)) for case in cases)


class Arithmetic(NamedTuple):
    """Seconds of one core for a padded pair, in the library's calls alone."""

    online: float  # with masks ready
    in_all: float


def best_of(work: Callable[[], object], tries: int = 30) -> float:
    """The best try, since a slow moment here would flatter what is compared with it."""
    return min(seconds_of(work) for _ in range(tries))


def multiplication_seconds(group: Group) -> float:
    points, key = group.hash_ids([b"%d" % n for n in range(1024)]), group.new_key()
    return best_of(lambda: group.mask([(key, points)])) / len(points)


def x25519_arithmetic(group: Group, cases: list[Case]) -> Arithmetic:
    def multiplications(case: Case) -> tuple[int, int]:
        ours, theirs = three_sets(*case.sets[:2]), three_sets(*case.sets[2:])
        sent = sum(padded_size(len(each)) for each in (*case.sets[:2], ours[2]))
        return 2 * sent + len(theirs[2]), 3 * sent + sum(map(len, theirs))

    each = multiplication_seconds(group)
    counts = zip(*map(multiplications, cases), strict=True)
    return Arithmetic(*(each * mean(column) for column in counts))


def curve_seconds() -> list[float]:
    """Of one multiplication, one of the base point, an addition, an encoding and a decoding."""
    scalars = curve.random_scalars(128)
    points = curve.times_base(scalars)
    uniform = curve.encode(points)
    return [
        best_of(work) / len(points)
        for work in (
            lambda: curve.times_in_full(scalars, points),
            lambda: curve.times_base(scalars),
            lambda: curve.add(points, points),
            lambda: curve.encode(points),
            lambda: curve.decode(uniform),
        )
    ]


def strict_arithmetic(case: Case) -> Arithmetic:
    rows, entries = sum(map(len, case.sets[:2])), sum(padded_size(len(s)) for s in case.sets[2:])
    times, _, add, encode, decode = curve_seconds()
    online = entries * (decode + 2 * times + add)
    return Arithmetic(online, online + rows * (times + encode) + entries * (times + add))


def blind_arithmetic(size: int) -> Arithmetic:
    rows, tests = 4 * (size + 1), sum(list_sizes(size))
    times, base, add, _, decode = curve_seconds()
    online = rows * 2 * decode + tests * (5 * times + 5 * add)
    return Arithmetic(online, online + tests * (times + base))


def papers_group_seconds(case: Case) -> float:
    """The paper's 1024/160-bit group as a plain loop: no padding, hashing or network."""
    chooser = random.Random(1)
    order = gmpy2.next_prime(2**159 + chooser.getrandbits(159))
    modulus = 2**1023 // (2 * order) * 2 * order + 1
    while not gmpy2.is_prime(modulus := modulus + 2 * order):
        pass
    sizes = [sum(map(len, three_sets(*case.sets[side : side + 2]))) for side in (0, 2)]
    elements = [chooser.randrange(2, int(modulus)) for _ in range(3 * sizes[0] + sizes[1])]
    key = chooser.randrange(int(order))
    return median(
        seconds_of(lambda: [gmpy2.powmod(each, key, modulus) for each in elements])
        for _ in range(9)
    )


def all_against_all_seconds(case: Case) -> tuple[int, float]:
    """The comparisons in the paper's sketch, and a lower bound on their time.

    Each is priced as the least that a private equality test takes: two multiplications to
    blind a difference and one to decrypt it.
    """
    ours, (only_x, only_y, both) = three_sets(*case.sets[:2]), three_sets(*case.sets[2:])
    comparisons = sum(len(a) * len(b) for a, b in zip(ours, (only_y, only_x, both), strict=True))
    scalars = curve.random_scalars(128)
    points = curve.times_base(scalars)
    multiplication = best_of(lambda: curve.times_in_full(scalars, points)) / len(points)
    return comparisons, 3 * comparisons * multiplication
