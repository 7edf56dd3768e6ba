"""What a way of counting has prepared in idle time, and how it gets hold of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from pplpd.crypto.batches import Rows, Spread
from pplpd.crypto.elgamal import Blank
from pplpd.crypto.group import Masker
from pplpd.crypto.x25519 import Backend
from pplpd.protocol.once import Once
from pplpd.protocol.sets import Nodes


class Mask(NamedTuple):
    """A key and, if there was time to prepare them, one node's neighbours under it."""

    key: bytes
    elements: Rows | None = None


Bundle = Once[Mask]


class Recipe(NamedTuple):
    """One kind of material: a bundle for each node or, with no masker, blanks for any pair."""

    name: str
    masker: Callable[[Backend, Spread], Masker] | None = None
    # A bundle has a row for each entry of the rung. None is prepared for the smallest rung, so that
    # an unknown id, which can have none, takes as long as a node with few neighbours.
    padded: bool = False
    slow: bool = False  # so slow that a peer's queries must not set us preparing every node


class Supplies(Protocol):
    @property
    def group(self) -> Masker: ...

    def points(self, nodes: Nodes) -> Rows:
        """The nodes' ids, hashed to the group."""

    def dummies(self, count: int) -> Rows:
        """Random elements that nobody has been given before."""


class Materials(Protocol):
    """Only the event loop may call these. Recipes go by their names."""

    def supplies(self, recipe: str, /) -> Supplies: ...

    def take(self, recipe: str, node: int | None, /) -> Bundle: ...

    def is_light(self, recipe: str, nodes: Sequence[int | None], /) -> bool:
        """Whether lists for these nodes are short, and take nothing but selecting and sorting."""

    def take_blank(self, cells: int, /) -> Once[Blank]: ...
