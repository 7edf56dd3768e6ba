"""The interface that the protocols need from a prime-order group."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pplpd.core.crypto.arrays import ChunkRunner, Rows, repeat_rows, serial, split_rows

KEY_SIZE = 32


class Masker(ABC):
    """Hashes ids to a group, and applies one-time keys to them."""

    name: ClassVar[str]  # The group's name. Maskers with the same name hash ids alike.
    element_size: ClassVar[int]
    masked_size: ClassVar[int]

    def __init__(self, run_chunks: ChunkRunner = serial) -> None:
        self._run_chunks = run_chunks

    @abstractmethod
    def hash_ids(self, ids: Sequence[bytes]) -> Rows:
        """Hash each id to an element whose logarithm nobody knows."""

    @abstractmethod
    def new_key(self) -> bytes: ...

    @abstractmethod
    def multiply(self, keys: Rows, elements: Rows) -> Rows:
        """Mask each element under the key in the same row."""

    def mask(self, batches: Sequence[tuple[bytes, Rows]]) -> list[Rows]:
        """Mask each batch under its key, in one pass that keeps vector units and cores busy."""
        sizes = [len(elements) for _, elements in batches]
        keys = repeat_rows([key for key, _ in batches], sizes)
        masked = self.multiply(keys, np.concatenate([elements for _, elements in batches]))
        return split_rows(masked, sizes)


class Group(Masker):
    """A masker whose results are elements again, so that keys can be applied in any order."""

    @abstractmethod
    def inverse(self, key: bytes) -> bytes:
        """Return the key that undoes `key`."""

    @abstractmethod
    def random_elements(self, count: int) -> Rows:
        """Draw elements that cannot be told from masked ones."""

    @abstractmethod
    def validate(self, elements: Rows) -> None:
        """Raise ProtocolError unless it is safe to apply a key to every element."""
