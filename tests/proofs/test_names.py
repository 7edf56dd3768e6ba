"""The lemmas in Theorems 11 and 12 of docs/proofs.md, for mode `suggest`."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from pplpd.core.crypto.arrays import as_rows
from pplpd.core.crypto.x25519 import X25519
from pplpd.core.protocol import suggest
from pplpd.core.protocol.rows import SuggestionRows
from pplpd.core.protocol.suggest import NamesAsker, PseudonymKey
from tests.core.protocol.test_dh_psi import star
from tests.helpers.in_memory import party_of
from tests.proofs.tiny_group import LemmaFailsError, remove, require, scalars, tuples, whole

ORDER, LENGTH = 5, 3


def check_blinding(monkeypatch):
    """Return the requests that any ids can give. An id hashes to the digit that it is."""
    backend = SimpleNamespace(multiply=lambda keys, elements, _: keys * elements % ORDER)
    party, every = SimpleNamespace(backend=backend, parallel=whole), tuples(range(1, ORDER), LENGTH)
    monkeypatch.setattr(suggest, "IDS_PER_REQUEST", LENGTH)
    monkeypatch.setattr(X25519, "hash_ids", lambda _, ids: scalars(list(map(int, ids))))

    def request(ids, keys):
        drawn = SimpleNamespace(token_bytes=lambda size: scalars(keys).tobytes()[:size])
        monkeypatch.setattr(suggest, "secrets", drawn)
        elements = NamesAsker(party, list(map(str, ids))).query().elements
        return tuple(as_rows(elements, 32)[:, -1].tolist())

    for ids in every:
        requests = sorted(request(ids, keys) for keys in every)
        require(requests == every, "every request is equally likely")
    return requests


def check_order():
    """Return the replies for one row, with its entries in each order of their exact scores."""
    party, key = party_of(star(x=[1, 2])), PseudonymKey(bytes(range(32)), 3)
    rows = (np.array([nodes], np.int32) for nodes in itertools.permutations(range(3)))
    answers = (
        key.answer_rows(party, SuggestionRows(nodes, nodes.astype(np.int8)), np.zeros(1, np.bool_))
        for nodes in rows
    )
    require(len(replies := {answer.rows for answer in answers}) == 1, "the order shows nothing")
    return replies


def test_a_request_for_names_is_uniform_whatever_its_ids(monkeypatch):
    assert len(check_blinding(monkeypatch)) == 4**3


def test_the_check_of_the_names_fails_if_they_share_a_key(monkeypatch):
    remove(monkeypatch, NamesAsker, "query", "KEY_SIZE), group", "KEY_SIZE)[:1], group")
    with pytest.raises(LemmaFailsError):
        check_blinding(monkeypatch)


def test_a_row_depends_only_on_its_set_of_entries():
    assert list(map(len, check_order())) == [3 * 17]


def test_the_check_of_the_row_fails_without_the_shuffle(monkeypatch):
    remove(monkeypatch, PseudonymKey, "answer_rows", '(entries["pseudonym"], ~', "(is_used, ~")
    with pytest.raises(LemmaFailsError):
        check_order()
