"""`check` tries the arithmetic."""

from types import SimpleNamespace

import pytest

from pplpd.core.crypto import modp, secp256k1
from tests.helpers.holders import Holder
from tests.helpers.support import write_links


@pytest.fixture
def holder(tmp_path):
    return Holder(tmp_path / "abc", "abc", write_links(tmp_path / "g.csv", [("p", "q")]))


def test_a_library_that_lacks_a_function_is_named(holder, command, monkeypatch):
    names = (name for name in dir(secp256k1.lib) if not name.startswith("btclib_"))
    older = SimpleNamespace(**{name: getattr(secp256k1.lib, name) for name in names})
    monkeypatch.setattr(secp256k1, "lib", older)
    assert "arithmetic of btclib-secp256k1" in command("check", holder=holder, status=1)


def test_a_library_that_miscalculates_is_named(holder, command, monkeypatch):
    monkeypatch.setattr(modp.gmpy2, "powmod_sec", lambda *_: 4)
    assert "gmpy2 does not work here: a wrong result" in command("check", holder=holder, status=1)
