"""Finds the way to a site, one layer at a time, so that a failure has a cause and a remedy.

It goes as far as seeing the site's certificate, and sends nothing of ours but a proxy's password.
"""

import http.client
import ipaddress
import math
import os
import socket
import ssl
import time
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from cryptography import x509

from decentral_torch import proxies
from decentral_torch.federation.sites import keys
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.proxies import Proxy

_VARIABLES = ("https_proxy", "http_proxy", "all_proxy", "grpc_proxy")
_AFTER_A_WRONG_PASSWORD = 600  # seconds


class Route(NamedTuple):
    address: str  # in numbers: the site's, or the proxy's
    proxy: Proxy | None


class Trouble(Exception):
    """Its text says the cause, and what to ask for."""


class Unreachable(Trouble):
    """Nothing answered, so another way may work."""


class WrongPassword(Trouble):
    """Trying it again and again could lock the account."""


class Router:
    def __init__(self, roster: Sequence[Entry], proxy: Proxy | None) -> None:
        self._roster = roster
        self._proxy = proxy
        self._refusal = ""
        self._until = -math.inf

    def find(self, entry: Entry, patience: float) -> Route:
        """By the given proxy; or else directly, and if nothing answers, by ``https_proxy``."""
        if self._proxy:
            return self._through(self._proxy, entry, patience)
        try:
            return _try(entry, self._roster, None, patience)
        except Trouble as direct:
            usual = urllib.request.getproxies_environment().get("https")
            if not usual or _is_exempt(str(entry.address)) or not isinstance(direct, Unreachable):
                names = [n for n in sorted(os.environ) if n.lower() in _VARIABLES and os.environ[n]]
                unused = (
                    f". The proxy in {' and '.join(names)} was not used; backend.proxy names one"
                )
                raise Trouble(f"{direct}{unused}" if names else str(direct)) from None
            try:
                return self._through(proxies.read(usual, "it"), entry, patience)
            except (Trouble, ValueError) as error:
                raise Trouble(f"{direct}. By way of https_proxy, {error}") from None

    def _through(self, proxy: Proxy, entry: Entry, patience: float) -> Route:
        if time.monotonic() < self._until:
            raise Trouble(self._refusal)
        try:
            return _try(entry, self._roster, proxy, patience)
        except WrongPassword as error:
            self._refusal = str(error)
            self._until = time.monotonic() + _AFTER_A_WRONG_PASSWORD
            raise


def _is_exempt(address: str) -> bool:
    """By ``no_proxy``. As in curl, a network covers a host that is given in numbers."""
    rules = urllib.request.getproxies_environment().get("no", "").replace(",", " ").split()
    host = address.rpartition(":")[0].strip("[]")
    for rule in rules:
        with suppress(ValueError):
            network = ipaddress.ip_network(rule.replace("[", "").replace("]", ""), strict=False)
            if ipaddress.ip_address(host) in network:
                return True
    names = {"no": ",".join(rule.removeprefix("*") for rule in rules)}
    return "*" in rules or bool(urllib.request.proxy_bypass_environment(address, names))  # type: ignore[attr-defined]


def _try(entry: Entry, roster: Sequence[Entry], proxy: Proxy | None, patience: float) -> Route:
    assert entry.address
    with _connection(proxy.address if proxy else entry.address, bool(proxy), patience) as link:
        try:
            host, port = link.getpeername()[:2]
            if proxy:
                _tunnel(link, proxy, entry.address)
            shown = _certificate(link)
        except TimeoutError:
            raise Trouble(
                "the port takes the call, and then stays silent; the site is frozen, another "
                "service has the port, or a firewall holds back TLS"
            ) from None
        except (ssl.SSLEOFError, ssl.SSLZeroReturnError, ConnectionError):
            raise Trouble(
                "the port takes the call, and hangs up; it is mapped to a site that has not "
                "started, another service has it, or a firewall blocks TLS"
            ) from None
        except OSError:
            raise Trouble(
                "another service answers on that port, and not a site; check the port in the "
                "roster, and where it is mapped to"
            ) from None
    if shown != entry.certificate:
        raise Trouble(_whose(shown, entry, roster, proxy))
    return Route(f"[{host}]:{port}" if ":" in host else f"{host}:{port}", proxy)


def _connection(address: str, is_proxy: bool, patience: float) -> socket.socket:
    host, _, port = address.rpartition(":")
    whose = f"for the proxy {address}, " if is_proxy else ""
    try:
        return socket.create_connection((host.strip("[]"), int(port)), patience)
    except (socket.gaierror, UnicodeError):
        remedy = "check its spelling, or ask for an address in numbers"
        raise Unreachable(f"{whose}the name {host} is unknown here; {remedy}") from None
    except ConnectionRefusedError:
        remedy = "it has not started, or listens on another, or a firewall rejects the call"
        raise Trouble(f"{whose}the port is closed; {remedy}") from None
    except OSError as error:
        cause = "silence" if isinstance(error, TimeoutError) else "there is no route to it"
        remedy = f"ask for TCP to port {port} to be let out here, and in there"
        raise Unreachable(
            f"{whose}{cause}; a firewall is in the way, or it is off; {remedy}"
        ) from None


def _tunnel(link: socket.socket, proxy: Proxy, address: str) -> None:
    """Nothing that the proxy says is quoted, since it may repeat the password."""
    lines = [f"CONNECT {address} HTTP/1.1", f"Host: {address}", *proxy.headers, "", ""]
    it = f"the proxy {proxy.address}"
    with http.client.HTTPResponse(link, method="CONNECT") as reply:
        try:
            link.sendall("\r\n".join(lines).encode())
            reply.begin()
        except TimeoutError:
            raise Trouble(f"{it} meets silence, or keeps it; ask whether it can call out") from None
        except (http.client.HTTPException, OSError):
            raise Trouble(f"{it} hangs up, or is no HTTP proxy; check its port") from None
    status = reply.status
    ways = str(reply.headers.get_all("Proxy-Authenticate", "basic")).lower()
    if status == 407 and "basic" not in ways:
        raise WrongPassword(f"{it} refuses a plain password; ask for Basic login, or an exemption")
    if status in (401, 407) and proxy.password:
        raise WrongPassword(f"{it} refuses the user name or the password")
    if status in (401, 407):
        raise WrongPassword(f"{it} wants a password; give user@host:port, and {proxies.PASSWORD}")
    if status >= 500 and status != 501:
        raise Trouble(
            f"{it} cannot reach it (HTTP {status}); it has not started, its name is unknown there, "
            "or a firewall is in the way"
        )
    if status // 100 != 2:
        raise Trouble(f"{it} refuses (HTTP {status}); ask for CONNECT to {address} to be allowed")


def _certificate(link: socket.socket) -> bytes:
    """Unchecked, since we only ask whose it is. The link itself then trusts the roster's alone."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    with context.wrap_socket(link, server_hostname=keys.TLS_NAME) as secured:
        return secured.getpeercert(binary_form=True) or b""


def _whose(shown: bytes, entry: Entry, roster: Sequence[Entry], proxy: Proxy | None) -> str:
    if other := next((each.name for each in roster if each.certificate == shown), None):
        return f"{other} answers there; the roster's addresses or keys are mixed up"
    if keys.TLS_NAME.encode() in shown and keys.certificate_in(keys.line_of(shown)):
        return (
            f"its key is not the one in our roster, which may be stale; ask {entry.name} for the "
            "line that `decentral-key --show` prints"
        )
    try:
        issuer = repr(x509.load_der_x509_certificate(shown).issuer.rfc4514_string()[:100])
    except ValueError:
        issuer = "someone else"
    who = f"the proxy {proxy.address}" if proxy else "a firewall"
    return (
        f"a certificate from {issuer} answers, so {who} intercepts TLS, or another service has the "
        "port; ask for this address to be exempt from inspection"
    )
