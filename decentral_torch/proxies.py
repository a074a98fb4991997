"""An HTTP proxy's address and password. It imports nothing heavy, for the command line's sake."""

import base64
import os
import re
from typing import NamedTuple
from urllib.parse import unquote

PASSWORD = "DECENTRAL_PROXY_PASSWORD"


class Proxy(NamedTuple):
    address: str
    user: str | None = None
    password: str | None = None

    @property
    def headers(self) -> list[str]:
        if self.user is None:
            return []
        token = base64.b64encode(f"{self.user}:{self.password or ''}".encode()).decode()
        return [f"Proxy-Authorization: Basic {token}"]

    def __repr__(self) -> str:
        return f"Proxy({self.address!r})"


def parted(url: str) -> tuple[str, str | None]:
    """The URL without its password, and that. It may hold any character, escaped or not."""
    match = re.fullmatch(r"((?:\w+://|(?!\w+://))[^:]*):(.*)(@[^@]*)", url, re.S)
    return (match[1] + match[3], unquote(match[2])) if match else (url, None)


def read(url: str, what: str = "proxy") -> Proxy:
    url, password = parted(url.strip())
    form = r"(?:(\w+)://)?(?:(.*)@)?([\w.-]+|\[[\da-fA-F:.]+\])(?::(\d{1,5}))?/?"
    match = re.fullmatch(form, url)
    # The text is never quoted, since what is misshapen in it may be a password.
    if not match or not 0 < int(match[4] or 80) < 65536:
        raise ValueError(f"{what} must be http://host:port, or http://user:password@host:port")
    scheme, user, host, port = match.groups()
    if (scheme or "http").lower() != "http":
        raise ValueError(
            f"{what} must be an http:// proxy, and not {scheme}://; the link is encrypted inside it"
        )
    if user is None:
        return Proxy(f"{host}:{port or 80}")
    return Proxy(f"{host}:{port or 80}", unquote(user), password or os.environ.get(PASSWORD))
