"""Cards, peer files and renewals."""

import json
import tomllib

from pplpd.cli.loopback import free_port
from pplpd.core.policy import AskSettings, Policy, load_peer_settings
from tests.helpers.certificates import issue
from tests.helpers.support import events, pplpd, start, write_links

FIRST, SECOND = [("x", "a")], [("y", "a")]


def test_init_and_peer_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_links(tmp_path / "g.csv", FIRST)
    init = ["--graph", "g.csv", "--listen", f"0.0.0.0:{free_port()}", "--advertise", "[::1]:7450"]
    made = {n: json.loads(command("init", n, "--name", n, *init, "--json")) for n in ("abc", "xyz")}
    assert (tmp_path / "abc/pplpd.key").stat().st_mode & 0o777 == 0o600
    card = (tmp_path / "xyz/xyz.card").read_text()
    assert set(tomllib.loads(card)) == {"version", "name", "address", "certificate"}
    assert "PRIVATE" not in card
    assert "never overwrites" in command("init", "xyz", "--name", "xyz", *init, status=2)
    assert "init: a name has" in command("init", "new", "--name", "../up", *init, status=2)
    assert not (tmp_path / "new").exists()

    monkeypatch.setenv("PPLPD_CONFIG", "abc/pplpd.toml")
    (tmp_path / "mailed").write_bytes(card.replace("\n", "\r\n").encode("utf-16"))
    assert made["xyz"]["fingerprint"] in command("peer", "add", "mailed")
    command("peer", "add", "xyz/xyz.card")
    settings = load_peer_settings(tmp_path / "abc/peers")["xyz"]
    assert (settings.address.host, settings.ask, settings.answer) == (
        "::1",
        AskSettings(suite="auto"),
        Policy(),
    )
    assert [peer["name"] for peer in json.loads(command("peer", "list", "--json"))] == ["xyz"]

    for text, message in (
        ((tmp_path / "abc/abc.card").read_text(), "our own card"),
        (card.replace('"xyz"', '"twin"'), "already pinned"),
        (card.replace('"xyz"', '"../../x"'), "a name has"),
        (card.replace("7450", "7451"), "--replace"),
        (card.replace("MII", "XXX"), "no readable PEM"),
        (card.replace("version = 1", "version = 2"), "upgrade pplpd"),
        (card[:150], "not valid TOML"),
        ((tmp_path / "xyz/pplpd.crt").read_text(), "not a card"),
    ):
        (tmp_path / "bad.card").write_text(text)
        assert message in command("peer", "add", "bad.card", status=2)
    assert "unknown peer" in command("peer", "remove", "../pplpd", status=2)
    command("peer", "remove", "xyz")
    assert command("peer", "list", "--json") == "[]\n"


def test_a_renewal_needs_no_shared_moment_and_keeps_budgets_and_policy(command, lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False, pairs=77)
    authority = issue(lab.folder, authority=True)
    xyz.trust(abc, {"certificate": issue(abc.folder, days=20, issuer=authority).pem})
    start(abc, xyz)
    assert "cert renew" in events(abc, "certificate.expiring")[0]["detail"]
    assert "new card" in xyz.client.call("status")["warnings"][0]
    (lab.folder / "own").mkdir()
    issue(lab.folder / "own", issuer=authority)
    brought = ["--key", lab.folder / "own/pplpd.key", "--certificate", lab.folder / "own/pplpd.crt"]

    for holder, step, two_are_trusted in (
        (abc, ["cert", "renew", *brought], False),
        (xyz, ["peer", "add", abc.card, "--replace"], True),
        (abc, ["cert", "activate"], True),
        (xyz, ["peer", "add", abc.card, "--replace"], False),
    ):
        command(*step, holder=holder)
        assert ("still trust" in pplpd("peer", "list", holder=xyz).stderr) == two_are_trusted
        holder.client.call("reload")
        assert abc.client.query("xyz", "x", "y").common_neighbours == 1
        assert xyz.client.query("abc", "x", "y").common_neighbours == 1
    assert xyz.client.call("budget")[0]["pairs"] == {"used": 4, "limit": 77, "left": 73}
    assert abc.client.call("status")["warnings"] == xyz.client.call("status")["warnings"] == []


def test_a_forgotten_renewal_takes_over_when_the_old_certificate_ends(command, lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    command("cert", "renew", holder=abc)
    command("peer", "add", abc.card, "--replace", holder=xyz)
    issue(abc.folder, days=-1)
    start(abc, xyz)
    assert abc.client.query("xyz", "x", "y").common_neighbours == 1
