"""Tells a server's address from a file's name, and keeps its password out of sight.

An address is a URL, a JDBC address, or `key=value` pairs as PostgreSQL and ODBC write them.
"""

from __future__ import annotations

import os
import re
from urllib.parse import quote, unquote

_URL = re.compile(r"(?i)\s*([a-z][\w+.-]+://|spark:|jdbc:)")
_SECRET_KEY = r"\w*(?:password|passwd|pwd|secret|token)"
_PLACE_KEY = "host|hostaddr|port|dbname|user|service|server|database|uid"
_OTHER_KEY = "dsn|driver|data source|sslmode|application_name|options|passfile|connect_timeout"
_ANY_PAIR = re.compile(rf"(?i)(?:^|[\s;?&])(?:{_PLACE_KEY}|{_OTHER_KEY}|{_SECRET_KEY})\s*=")
_SECRET_PAIR = re.compile(rf"(?is)(?<![^\s;?&('\"])({_SECRET_KEY}\s*=).*")
_PLACE_PAIR = re.compile(rf"(?i)(?<![^\s;])({_PLACE_KEY})\s*=\s*([\w.,/-]+)")
_JDBC_KEPT = "user|password|options|ssl(mode|cert|key|rootcert|password)"
_ASKS_FOR_TLS = r"(?i)(use|require)ssl=true|sslmode=(?!disable|preferred).*"
_WITHOUT_SCHEME = re.compile(r"[\w.-]+:[^\\/].*@[\w.-]+(:\d+)?/\w+$")


def is_address(source: object) -> bool:
    """Whether this names a server rather than a file.

    >>> [is_address(text) for text in ("host=db dbname=shop", "jdbc:mysql://db/shop", "a=1.csv")]
    [True, True, False]
    """
    if not isinstance(source, str):
        return False
    if _URL.match(source):
        return True
    # A folder of Parquet parts may well be called host=web1, so what exists is a file.
    looks_like_one = _ANY_PAIR.search(source) or _WITHOUT_SCHEME.match(source)
    return bool(looks_like_one) and not os.path.exists(source)


def is_postgres_address(address: str) -> bool:
    """Pairs are PostgreSQL's, unless semicolons part them as in ODBC."""
    if _URL.match(address):
        return bool(re.match(r"(?i)\s*(jdbc:)?postgres(ql)?:", address))
    return bool(re.match(r"\s*[a-z_]+\s*=(?![^\s']*;\s*[\w ]+=)", address))


def without_jdbc(address: str) -> str:
    """A JDBC address as the URL that means the same. Any other address is returned as it is.

    >>> without_jdbc("jdbc:postgresql://db/shop?user=ann&currentSchema=sales")
    'postgresql://db/shop?user=ann&options=-csearch_path%3Dsales'
    """
    address = address.strip()
    if not address.lower().startswith("jdbc:"):
        return address
    place, _, parameters = address[len("jdbc:") :].partition("?")
    if re.match(r"postgresql:(?!//)", place):  # JDBC's short form for a local database.
        place = place.replace(":", "://localhost/", 1)
    pairs = (pair.partition("=") for pair in parameters.split("&") if pair)
    given = {key: unquote(value.replace("+", " ")) for key, _, value in pairs}
    # The other parameters tune Java's driver, and ours would refuse them.
    kept = {key: value for key, value in given.items() if re.fullmatch(_JDBC_KEPT, key)}
    if place.startswith("postgresql:"):
        if "currentSchema" in given:
            kept["options"] = f"-csearch_path={given['currentSchema']}"
        if given.get("ssl") in ("true", ""):
            kept.setdefault("sslmode", "verify-full")
    elif any(re.fullmatch(_ASKS_FOR_TLS, f"{key}={value}") for key, value in given.items()):
        kept["ssl_verify_cert"] = "true"
    query = "&".join(f"{key}={quote(value, safe='')}" for key, value in kept.items())
    return f"{place}?{query}" if query else place


def without_secrets(address: str) -> str:
    """What may be shown of an address: the server, the database and the user.

    >>> without_secrets("host=db dbname=shop password='open sesame'")
    'host=db dbname=shop'
    """
    address = address.strip()
    if not _URL.match(address):
        if not _ANY_PAIR.search(address):
            return address.rpartition("@")[2]
        # What follows a password's key may all be the password, however it is quoted.
        before = _SECRET_PAIR.sub("", address)
        pairs = [f"{key}={value}" for key, value in _PLACE_PAIR.findall(before)]
        return " ".join(pairs) or "the address"
    if "://" not in address.partition("@")[0] and address.lower().startswith("jdbc:"):
        return ":".join(re.split(r"[:/?;@]", address)[:2])  # Oracle writes user/password@host.
    # A password may hold anything, a parameter's look-alike too, and so may a parameter.
    start = re.split(r"[?;&]\w+=", address)[0]
    is_cut_short = "@" not in start and re.search(r"://[^:/]*:(?!\d+(/|$))", start)
    place = re.sub(r"(?s)(://[^:/]*):.*@", r"\1@", address if is_cut_short else start)
    return _SECRET_PAIR.sub("", re.split(r"[?;#]|:\w+=", place)[0]).rstrip()


def masked(text: str) -> str:
    """Any text with its passwords hidden, such as a complaint that repeats a command's words.

    >>> masked("Unexpected arguments (dbname=shop password=sesame)")
    'Unexpected arguments (dbname=shop password=***'
    """
    return _SECRET_PAIR.sub(r"\1***", re.sub(r"(://[^\s:/]*):\S*@", r"\1:***@", text))
