"""SQLite and PostgreSQL behind one interface, and locks on files."""

from importlib import import_module

from pplpd.model.errors import InputError


def require_psycopg(key: str) -> None:
    """Refuse the setting `key` unless PostgreSQL's driver, which is optional, is installed."""
    try:
        import_module("psycopg")
    except ImportError:
        raise InputError(
            f"`{key}` needs psycopg; install pplpd with the extra `postgres`, as in "
            "`make install EXTRAS=postgres` or `pip install '.[postgres]'`"
        ) from None
