"""Keyed hashes, which stand for erased ids in the charges that still count.

The key is in the ledger, since every replica must find such a charge when its id is named again. So
a hash shows nothing by itself, but whoever has the whole ledger can test a guess.
"""

import hmac
import secrets
from collections.abc import Iterable

from pplpd.storage.database import Connection


def hashed(key: str, name: str) -> str:
    return "erased:" + hmac.digest(key.encode(), name.encode(), "sha256")[:16].hex()


def read_keys(db: Connection) -> list[str]:
    """There is none before the first erasure, and more than one only after an import."""
    return [key for (key,) in db.execute("SELECT key FROM hash_keys ORDER BY key").fetchall()]


def add_keys(db: Connection, keys: Iterable[str]) -> None:
    db.insert("hash_keys", [(key,) for key in keys], "ON CONFLICT (key) DO NOTHING")


def key_for_erasing(db: Connection) -> str:
    if not read_keys(db):
        add_keys(db, [secrets.token_hex(32)])
    return read_keys(db)[0]
