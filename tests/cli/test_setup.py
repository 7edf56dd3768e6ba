"""Configuration, the demo, and everything that stops a start."""

import json
import socket

import pytest
from cryptography.x509.oid import ExtendedKeyUsageOID

from pplpd.core.policy import AskSettings, Policy, load_peer_settings
from pplpd.model.settings import Config, load_config
from tests.helpers.certificates import issue, write_key
from tests.helpers.support import ROOT, pplpd, start, write_links

FIRST, SECOND = [("x", "a")], [("y", "a")]


@pytest.mark.parametrize(
    ("own", "peer", "message"),
    [
        ({"lisen": "x"}, {}, "unknown key `lisen`; did you mean `listen`?"),
        ({"graph": {"colums": [1, 2]}}, {}, "`graph.colums`; did you mean `columns`?"),
        (
            {"graph": {"ids": "emial"}},
            {},
            "'emial' is not one of email, exact, hex, integer, phone",
        ),
        ({"graph": {"path": "gone.csv"}}, {}, "gone.csv"),
        ({"listen": "7450"}, {}, "`listen`: expected HOST:PORT"),
        ({"masks": {"memory": "lots"}}, {}, "`masks.memory`: expected a size"),
        ({"version": 2}, {}, "upgrade pplpd"),
        ({"version": "1"}, {}, "`version`: expected a whole number"),
        ({}, {"answer": {"pair": 1}}, "did you mean `pairs`?"),
        ({}, {"answer": {"pairs": -1}}, "`answer.pairs`"),
        ({}, {"answer": {"modes": ["seal"]}}, "'seal' is not one of blind, psi, sealed"),
        ({}, {"answer": {"window": 24}}, "expected a duration"),
        ({}, {"answer": {"window": "0s"}}, "from 1 second"),
        ({}, {"answer": {"epsilon": 1, "direct_links": "hide"}}, 'set modes = ["sealed"]'),
        ({}, {"answer": {"epsilon": 1, "modes": ["sealed"]}}, 'set direct_links = "hide"'),
        ({}, {"answer": {"epsilon": 1, "degrees": True}}, "degrees = false"),
        ({}, {"answer": {"epsilon": float("nan")}}, "`answer.epsilon`"),
    ],
)
def test_a_wrong_configuration_names_the_key(command, lab, own, peer, message):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    abc.configure(own)
    abc.trust(xyz, peer)
    assert message in command("check", holder=abc, status=2)


def test_the_examples_load_and_show_the_real_defaults():
    config = load_config(ROOT / "config/pplpd.toml")
    plain = Config(name=config.name, listen=config.listen, graph=config.graph)
    assert (config.masks, config.audit, config.log) == (plain.masks, plain.audit, plain.log)
    peers = load_peer_settings(config.peers)
    assert (peers["xyz"].ask, peers["xyz"].answer) == (AskSettings(), Policy())
    assert peers["wary"].answer.epsilon


def test_check_warns_of_a_high_share_and_writes_nothing(command, lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    files = set(abc.folder.rglob("*"))
    abc.trust(xyz, {"answer": {"trusted": False}})
    assert "high share" in json.loads(command("check", "--json", holder=abc))["warnings"][0]
    abc.trust(xyz, {"answer": {"modes": []}})
    assert json.loads(command("check", "--json", holder=abc))["warnings"] == []
    assert set(abc.folder.rglob("*")) == files


def test_what_stops_a_start_says_what_to_do(command, lab):
    abc = lab.holder("abc")
    key = abc.folder / "pplpd.key"

    def refusal(status):
        abc.log.unlink(missing_ok=True)
        abc.launch()
        assert abc.process.wait(100) == status
        message = abc.log.read_text()
        assert command("check", holder=abc, status=status) == message
        return message

    with socket.create_server(("127.0.0.1", abc.port)):
        assert "already in use; stop what holds the port" in refusal(1)
    key.chmod(0o644)
    assert "chmod 600" in refusal(2)
    secret = issue(abc.folder).key
    write_key(key, secret, b"password")
    assert "is encrypted" in refusal(2)
    write_key(key, issue(lab.folder).key)
    assert "belongs to" in refusal(2)
    issue(abc.folder, days=-1)
    assert "expired" in refusal(2)
    issue(abc.folder, uses=[ExtendedKeyUsageOID.SERVER_AUTH])
    assert "server and client" in refusal(2)

    issue(abc.folder)
    start(abc)
    assert "already running" in pplpd("run", holder=abc, status=1).stderr
    assert "ready to reload" in command("check", holder=abc)
    abc.stop()
    for name in ("jobs.db", "ledger.db"):
        (abc.folder / name).write_bytes(b"scribbled" * 1000)
        assert f"{name} is damaged" in refusal(1)


@pytest.mark.slow
def test_the_demo_checks_itself_and_cleans_up(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    rows = json.loads(pplpd("demo", "--json").stdout)
    assert len(rows) == 10
    assert all(row["common_neighbours"] == row["plain_union"] >= row["local"] for row in rows)
    assert not list(tmp_path.iterdir())
    files = [write_links(tmp_path / f"{n}.csv", links) for n, links in enumerate((FIRST, SECOND))]
    assert pplpd("demo", *files).stdout.split("\n")[1].split() == ["x", "y", "0", "1", "1", "ok"]
