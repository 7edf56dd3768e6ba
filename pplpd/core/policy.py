"""A file in peers/: who the peer is, how we ask it, and what it may ask of us."""

import calendar
import math
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, get_args

from msgspec import Meta

from pplpd.model.errors import InputError
from pplpd.model.text import cause
from pplpd.model.toml_files import Settings, load
from pplpd.model.values import Address, Duration, ProxyUrl, Size, check_name

LONGEST_WINDOW = 366 * 86400
# These are the padded sizes up to 4,096.
BLIND_SIZES = (*(half << shift for shift in range(3, 11) for half in (2, 3)), 4096)
PRESETS = ("standard", "trusted", "wary")
# How many nodes an entry of each kind names, in the audit. The other kinds name none.
NODES_NAMED = {"psi": 2, "sealed": 2, "degree": 1, "suggest": 1, "suggested": 2}
# In mode `suggest`, a request has this many ids named, and a row has up to this many entries.
IDS_PER_REQUEST, LONGEST_ROW = 1024, 64

Mode = Literal["psi", "sealed", "blind", "suggest"]
Suite = Literal["x25519", "strict", "modp2048"]
_Budget = Annotated[int, Meta(ge=0, le=2**62)]


def hides_pair(mode: str) -> bool:
    """Return whether a mode keeps the pair from the answerer."""
    return mode == "blind"


def suggests(mode: str) -> bool:
    """Return whether a mode gives the answerer's own best links for a node, and no counts."""
    return mode == "suggest"


class AskSettings(Settings, frozen=True):
    """The table `[ask]`: how we ask the peer."""

    mode: Mode = "psi"
    modes: tuple[Mode, ...] | None = None  # None allows all
    pairs_per_user: _Budget | None = None
    suite: Literal[Suite, "auto"] = "x25519"
    max_index: Size = Size(2**30)
    indexes_per_day: Annotated[int, Meta(ge=1, le=100_000)] = 24

    def why_forbidden(self, mode: str) -> str | None:
        """Say how `modes` rules a mode out, if it does. An id check needs any one mode."""
        if self.modes is None or mode in self.modes or (self.modes and mode not in get_args(Mode)):
            return None
        allowed = f"only mode {' or '.join(self.modes)}" if self.modes else "no mode"
        return f"allows {allowed} in ask.modes"


class Policy(Settings, frozen=True):
    """The table `[answer]`: what the peer may ask of us."""

    # These defaults never grow: a mode or suite that is added later is off when the key is absent.
    modes: tuple[Mode, ...] = ("psi", "sealed")
    suites: tuple[Suite, ...] = ("x25519", "strict", "modp2048")
    direct_links: Literal["disclose", "hide"] = "disclose"
    degrees: bool = False
    neighbour_degrees: bool = False
    paths: bool = False
    overlap: bool = False  # allows id checks
    pairs_per_second: Annotated[float, Meta(ge=0.001, le=1e12)] = 100
    window: Duration = Duration(24 * 3600)
    pairs: _Budget = 5000
    pairs_per_node: _Budget = 250
    probes: _Budget = 1_000_000
    max_list: Annotated[int, Meta(ge=16, le=2**62)] = 16384
    max_sealed_list: Annotated[int, Meta(ge=16, le=2**62)] = 1024
    blind_size: int = 256
    suggestions: Annotated[int, Meta(ge=1, le=LONGEST_ROW)] = 10
    epsilon: Annotated[float, Meta(ge=0.01, le=20)] | None = None
    total_pairs: _Budget | None = None
    expires: date | None = None
    trusted: bool = False

    @property
    def ends(self) -> float:
        """The time when answers stop: the end of the day `expires`, in UTC."""
        return calendar.timegm(self.expires.timetuple()) + 86400 if self.expires else math.inf

    @property
    def pairs_in_a_window(self) -> int:
        return self.pairs if self.total_pairs is None else min(self.pairs, self.total_pairs)

    def __post_init__(self) -> None:
        if not 1 <= self.window <= LONGEST_WINDOW:
            raise ValueError("`window` must be from 1 second to 366 days")
        if self.blind_size not in BLIND_SIZES:
            raise ValueError(f"`blind_size` must be one of {', '.join(map(str, BLIND_SIZES))}")
        needed = {
            'modes = ["sealed"]': any(mode != "sealed" for mode in self.modes),
            'direct_links = "hide"': self.direct_links == "disclose",
            "degrees = false": self.degrees,
            "neighbour_degrees = false": self.neighbour_degrees,
            "paths = false": self.paths,
            "overlap = false": self.overlap,
        }
        if self.epsilon is not None and any(needed.values()):
            fixes = " and ".join(fix for fix, voids in needed.items() if voids)
            raise ValueError(f"exact answers would void `epsilon`; set {fixes}, or remove it")


class PeerSettings(Settings, frozen=True, kw_only=True):
    """The whole file."""

    address: Address | None = None  # None if the peer accepts no connections
    certificate: str
    proxy: ProxyUrl | None = None
    dial: bool = False
    ask: AskSettings = AskSettings()
    answer: Policy = Policy()

    @property
    def route(self) -> tuple[Address | None, ProxyUrl | None]:
        return self.address, self.proxy

    def __post_init__(self) -> None:
        if self.dial and not self.address:
            raise ValueError(
                "`dial` needs the peer's `address`; one of you must accept connections"
            )


def load_peer_settings(folder: Path) -> dict[str, PeerSettings]:
    try:
        # Editors keep their lock and swap files under names that start with a dot.
        files = [f for f in folder.iterdir() if f.suffix == ".toml" and not f.name.startswith(".")]
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {folder}: {cause(error)}") from None
    for file in files:
        try:
            check_name(file.stem)
        except ValueError as error:
            raise InputError(f"{file}: {error}; rename the file") from None
    return {file.stem: load(file, PeerSettings) for file in sorted(files)}
