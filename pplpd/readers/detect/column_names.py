"""What a column's name says about its content, such as an end of a link, a time or a list."""

import re
import unicodedata
from collections.abc import Sequence

from pplpd.readers.parse.description import Ends

Words = frozenset[str]


def _set(words: str) -> Words:
    return frozenset(words.split())


# A name from the left goes with any name on its right: `src,target` is as clear as `src,dst`.
_ROLES = [
    (
        _set("source src from origin orig sender"),
        _set("target tgt trg dst dest destination to recipient receiver"),
    ),
    (_set("caller calling callingparty originating"), _set("callee called calledparty")),
    (_set("caller originating"), _set("receiver recipient terminating dialed dialled")),
    (_set("anumber aparty"), _set("bnumber bparty")),
    (_set("start"), _set("end")),
    (_set("head"), _set("tail")),
    (_set("follower"), _set("followee followed following")),
    (_set("payer"), _set("payee")),
    (_set("citing"), _set("cited")),
]
# These count only if no pair of columns has the roles above.
_RARER_ROLES = [(_set("source src"), _set("sink")), (_set("subject"), _set("object"))]
_ROLE_SUFFIX = re.compile(
    "(node|vertex|user|account|phone)?(id|number|num|no|msisdn|address|email|name)?"
)
_NUMBERED = re.compile(
    "(node|vertex|v|id|user|person|member|party|account|author|actor|character|item|name|"
    "protein|gene|interactor|msisdn|phone|email)(?:id)?([12ab])(?:id)?"
)
_NEO4J = re.compile(r".*:(START|END)_ID(?:\((.*)\))?", re.IGNORECASE)
# RecBole and Neo4j put a column's type after its name.
_TYPE = re.compile(r":((token|float)(_seq)?|int|long|double|string|boolean)$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_A-Za-z]+")

_ATTRIBUTES = _set(
    "time timestamp ts date datetime day month year created updated since at weight score "
    "rating value amount count duration length distance sign type kind label relation "
    "relationship interaction direction status note notes comment index row unnamed"
)
# A column with such a name may be an end, but it never casts doubt on the ends that were chosen.
_QUANTITIES = _set(
    "sent received in out bytes packets size calls delay age price cost balance total quantity "
    "min max lat lon latitude longitude port cell tower"
)
_REMARKS = _set("remark remarks comments description memo details level")
_NODES = _set(
    "id name node vertex user person people member friend contact customer client account "
    "employee manager author actor product item movie company group email phone number gene "
    "disease protein drug page parent child left right first second candidate msisdn uid uuid "
    "username userid"
)
# These name what people choose or belong to, and are therefore another kind of node.
_THINGS = _set(
    "item product movie film book song track artist album video game article news business "
    "venue place poi location hotel restaurant shop store merchant course recipe job ad group tag"
)
# These name another node of the same kind.
_RELATIONS = _set(
    "friend contact parent child manager boss supervisor mentor follower followee following "
    "follows neighbour neighbor colleague partner peer spouse referrer referred reports knows "
    "coauthor related linked other target"
)
_LISTS = _set(
    "friends neighbours neighbors followers followees following follows contacts connections "
    "links targets members items products candidates adjacency adjacent list ids nbrs"
)
# R, Spark, Excel and others give these names to columns that have none.
_UNNAMED = re.compile(r"[VX][0-9]|_c[0-9]|(?i:col|column|field|var)[ _]?[0-9]")
# Words that tell two columns of one name apart.
_TWINS = {
    *(tuple(twins.split("/")) for twins in _set("0/1 1/2 a/b x/y i/j u/v l/r one/two")),
    *(tuple(twins.split("/")) for twins in _set("left/right first/second from/to src/dst")),
    ("source", "target"),
}


def words(name: str) -> list[str]:
    return [
        word.lower() for word in _WORD.findall(unicodedata.normalize("NFKC", _TYPE.sub("", name)))
    ]


def named_ends(names: Sequence[str]) -> list[Ends]:
    """Find every pair of columns named for the roles of the ends, such as `caller` and `callee`."""
    keys = [_key(name) for name in names]
    found = _by_roles(keys) or _by_roles(keys, _RARER_ROLES)
    if not found and any("." in name for name in names):
        # Try the names after the dot, as in `edges.src` and `edges.dst`.
        tables, _, columns = zip(*(name.rpartition(".") for name in names), strict=True)
        found = [(a, b) for a, b in _by_roles([*map(_key, columns)]) if tables[a] == tables[b]]
    return found


def _by_roles(keys: list[str], roles: Sequence[tuple[Words, Words]] = _ROLES) -> list[Ends]:
    found = {
        (first, second)
        for firsts, seconds in roles
        for first in _with_role(firsts, keys)
        for second in _with_role(seconds, keys)
    }
    return sorted(found)


def twin_ends(names: Sequence[str]) -> list[Ends]:
    """Find every pair of columns such as `colleague_1` and `colleague_2`, whatever the word."""
    places: dict[tuple[str, ...], list[tuple[int, str]]] = {}
    for column, name in enumerate(names):
        parts = words(name)
        # Require a real word, since `BRCA1` is a gene and `u_1` is somebody's id.
        is_word = max(map(len, parts), default=0) > 2 and not re.fullmatch(r"[A-Z]{,5}\d", name)
        is_word = is_word or bool(_UNNAMED.fullmatch(name))
        for index, part in enumerate(parts if is_word and 1 < len(parts) < 6 else []):
            rest = (*parts[:index], "", *parts[index + 1 :])
            places.setdefault(rest, []).append((column, part))
    return [
        (first, second)
        for group in places.values()
        if len(group) == 2
        for (first, a), (second, b) in (group, group[::-1])
        if (a, b) in _TWINS
    ]


def is_symbol(name: str) -> bool:
    """Tell whether a name is a few letters and a digit: a gene `Smad2`, or a column `Team1`."""
    return bool(re.fullmatch(r"[^\W\d_]{1,3}\d|[A-Z][a-z]{,4}\d", name))


def is_built_like(value: str, name: str) -> bool:
    """Tell whether `value` and `name` could be ids of one kind, like `room_12` and `hall_1`."""
    ours, theirs = words(value), words(name)
    if any(len(word) > 2 and word in ours for word in theirs):
        return True
    if is_symbol(name):
        return any(map(str.isdigit, ours)) and not value.isdigit()
    shapes = (
        [bool(re.fullmatch(r"\d+|[a-z]", word)) for word in parts] for parts in (ours, theirs)
    )
    return next(shapes) == next(shapes)


def x_and_y(names: Sequence[str]) -> Ends | None:
    """Find the columns `x` and `y`, which files of pairs and our own results have."""
    lowered = [name.lower() for name in names]
    if "x" in lowered and "y" in lowered:
        return lowered.index("x"), lowered.index("y")
    return None


def numbered_ends(names: Sequence[str]) -> list[Ends]:
    """Find every pair of columns such as `node1` and `node2`. Such names could also be ids."""
    matches = [(i, m) for i, name in enumerate(names) if (m := _NUMBERED.fullmatch(_key(name)))]
    return [
        (first, second)
        for first, a in matches
        for second, b in matches
        if a[1] == b[1] and a[2] + b[2] in ("12", "ab")
    ]


def resembles(value: str, name: str) -> bool:
    """Tell whether `value` is one of a series with `name`, as `user17` is with `user1`."""
    return re.fullmatch(re.escape(_key(name)[:-1]) + r"(\d+|[a-z])", _key(value)) is not None


def are_two_kinds(first: str, second: str) -> bool:
    """Tell whether Neo4j's header puts the two ends in different id spaces."""
    a, b = _NEO4J.fullmatch(first), _NEO4J.fullmatch(second)
    return bool(a and b and a[2] != b[2])


def name_two_kinds(first: str, second: str) -> bool:
    """Tell whether the names are of different things, as `user_id` and `items` are."""
    a, b = (
        {thing for thing in _THINGS if {thing, f"{thing}s", f"{thing}id"} & {*words(name)}}
        for name in (first, second)
    )
    return a != b and not (are_one_kind(first, second) or names_a_relation(f"{first} {second}"))


def are_one_kind(first: str, second: str) -> bool:
    names = [first, second]
    return bool(named_ends(names) or numbered_ends(names) or twin_ends(names))


def is_attribute(name: str) -> bool:
    """Tell whether a name is that of a link's attribute, such as its time or weight."""
    parts = [word for word in words(re.sub(r"[(\[].*", "", name)) if not word.isdigit()]
    return bool(parts) and (parts[-1] in _ATTRIBUTES or parts[0] in ("time", "timestamp", "date"))


def is_quantity(name: str) -> bool:
    return is_attribute(name) or not _QUANTITIES.isdisjoint(words(name))


def is_remark(name: str) -> bool:
    return any(word in _REMARKS for word in words(name)[-1:])


def is_column_name(name: str) -> bool:
    parts = words(name)
    if len(parts) > 1 and parts[-1] in ("id", "name"):
        return True
    known = (_NODES, _ATTRIBUTES, _REMARKS, _LISTS)
    return bool(parts) and all(any(word in group for group in known) for word in parts)


def names_a_node(name: str) -> bool:
    return is_column_name(name) and not (is_attribute(name) or is_remark(name))


def names_a_relation(name: str) -> bool:
    return not _RELATIONS.isdisjoint(words(name))


def names_ids(name: str) -> bool:
    return words(name)[-1] in ("id", "candidate")


def names_a_list(name: str) -> bool:
    return any(word in _LISTS for word in words(name)[-1:])


def is_usual(name: str) -> bool:
    """Tell whether a name is so common for a column that it can hardly be an id."""
    roles = (roles for both in _ROLES for roles in both)
    return is_column_name(name) or any(_with_role(role, [_key(name)]) for role in roles)


def names_an_end(name: str) -> bool:
    return is_usual(name) and not (is_attribute(name) or is_remark(name))


def names_one_node(name: str) -> bool:
    """Tell whether a name is that of one node, like `user`, `friend_2` or `y`, unlike `friends`."""
    name = name.rstrip(" _0123456789")
    return name.lower() in ("x", "y", "u", "v") or (names_an_end(name) and not names_a_list(name))


def _key(name: str) -> str:
    if neo4j := _NEO4J.fullmatch(name):
        return neo4j[1].lower() + "id"
    return "".join(words(name))


def _with_role(roles: Words, keys: list[str]) -> list[int]:
    """Find the columns named for one of the roles, perhaps with a suffix such as `id`."""
    starts = tuple(roles)
    return [
        column
        for column, key in enumerate(keys)
        if key.startswith(starts)
        and any(key.startswith(role) and _ROLE_SUFFIX.fullmatch(key, len(role)) for role in roles)
    ]
