"""What `pplpd pair` does with a card."""

from pathlib import Path

from pplpd.config.daemon import Config
from pplpd.config.policy import PRESETS, PeerSettings
from pplpd.errors import InputError
from pplpd.guard.presets import preset
from pplpd.identity.peer_files import Newcomer


def check_pairing(config: Config, card: Path, *, replace: bool) -> Newcomer:
    """A slip in a name must not make a new peer, since that would get fresh budgets."""
    newcomer = Newcomer.of(config, card)
    newcomer.refuse_twin()
    if replace and not newcomer.known:
        raise InputError(
            f"there is no peer {newcomer.card.name} to replace; `pplpd peer list` shows their "
            "names. To add a new peer, with fresh budgets, drop --replace"
        )
    return newcomer


def pair(newcomer: Newcomer, policy: str | None, links: int, *, replace: bool) -> PeerSettings:
    """A known peer keeps its policy unless one is named, and always keeps its `expires`."""
    tables, known = preset(policy or PRESETS[0], links), newcomer.known
    if known is None:
        return newcomer.write(tables)
    if known.answer.expires:
        tables["answer"]["expires"] = known.answer.expires
    if policy and replace:
        return newcomer.write(tables)
    wanted = newcomer.under(tables)
    if policy and (wanted.ask, wanted.answer) != (known.ask, known.answer):
        raise InputError(
            f"the peer {newcomer.card.name} exists, with another policy; to write {policy} over "
            "it, add --replace"
        )
    newcomer.take_card(replace=replace)
    return known
