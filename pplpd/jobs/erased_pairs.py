"""Erasing ids from the saved jobs and their results.

A pair keeps its place, with '' for the id, so that the other results still line up with what was
submitted. Its result, if it has one, becomes a failure. In mode `suggest`, the id's row and
its pseudonym are deleted, after which it is one of the unknown nodes in other rows.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import msgspec

from pplpd.core.asking.pair import ERASED, Answer
from pplpd.jobs.job_tables import COUNTED, UNKNOWN_X, Origin, StoredPair, decode_result
from pplpd.model.results import Result
from pplpd.storage.database import Connection, marks, naming, records


class ErasedIds:
    """The ids that have been erased since some pairs were read into memory, to store or to ask."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.ids = set(ids)

    def __contains__(self, name: object) -> bool:
        return not name or name in self.ids  # The store has '' in place of an erased id.

    def blank(self, name: str) -> str:
        return "" if name in self.ids else name


def erased_result(pair: StoredPair, old: Result) -> Result:
    """Make the failure that replaces the result of an erased pair.

    It is final only if `retry` would have skipped the old result. In `blind`, `retry` must send as
    many queries as it would have without the erasure.
    """
    return Result(pair.x, pair.y, "failed", old.mode, reason=ERASED, final=old.is_settled or None)


def erase_pairs(
    db: Connection, part: int, bounds: tuple[int, int], ids: Collection[str]
) -> Counter[str]:
    """Blank the ids within `bounds` of a locked part, and count the pairs that named each."""
    query = f"""SELECT position, x, y, result FROM pairs
                WHERE job = ? AND position >= ? AND position < ? AND {naming(ids)}"""
    found, changes, rows = Counter[str](), Counter[str](), []
    for pair in records(StoredPair, db.execute(query, [part, *bounds, *ids, *ids])):
        found.update(name for name in (pair.x, pair.y) if name in ids)
        blank = pair._replace(x="" if pair.x in ids else pair.x, y="" if pair.y in ids else pair.y)
        result = None
        if pair.result:
            result = msgspec.json.encode(erased_result(blank, old := decode_result(pair.result)))
            changes[old.status] -= 1
            changes["failed"] += 1
        rows.append((blank.x, blank.y, result, part, pair.position))
    if rows:
        statement = """UPDATE pairs SET x = ?, y = ?, result = ?, entries = NULL
                       WHERE job = ? AND position = ?"""
        db.executemany(statement, rows)
        counts = ", ".join(f"{status} = {status} + ?" for status in COUNTED)
        db.execute(f"UPDATE jobs SET {counts} WHERE id = ?", [*(changes[s] for s in COUNTED), part])
    return found


def erase_nodes(db: Connection, part: int, ids: Collection[str]) -> Counter[str]:
    """Erase the ids from a locked part's other tables, and count those that it had named."""
    among = f"job = ? AND node IN ({marks(ids)})"
    db.execute(f"DELETE FROM degrees WHERE {among}", [part, *ids])
    db.execute(f"UPDATE nodes SET node = '' WHERE {among}", [part, *ids])
    named = db.execute(f"SELECT node FROM pseudonyms WHERE {among}", [part, *ids]).fetchall()
    db.execute(f"DELETE FROM pseudonyms WHERE {among}", [part, *ids])
    db.execute("UPDATE jobs SET erased_ids = erased_ids + ? WHERE id = ?", [len(named), part])
    return Counter(node for (node,) in named)


def without_erased(
    db: Connection, part: int, answers: Sequence[tuple[int, Answer]]
) -> list[tuple[int, Answer]]:
    """Replace the answers for pairs that were erased while they were being asked."""
    positions = [position for position, _ in answers]
    query = f"""SELECT position, x, y FROM pairs
                WHERE job = ? AND position >= ? AND position <= ? AND origin != {Origin.NAMES}
                AND (x = '' OR (y = '' AND origin % {UNKNOWN_X} != {Origin.ROW}))"""
    bounds = min(positions, default=0), max(positions, default=0)
    blank = {
        pair.position: pair for pair in records(StoredPair, db.execute(query, [part, *bounds]))
    }
    return [
        (at, Answer(erased_result(blank[at], answer.result)) if at in blank else answer)
        for at, answer in answers
    ]
