"""gRPC streams with mutual TLS. Each side knows the other by its exact certificate."""

import contextlib
import logging
import os
import re
import socket
import ssl
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from ipaddress import ip_address
from typing import Any, Protocol

from decentral_torch.federation.sites import keys
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.federation.sites.network.routes import Route
from decentral_torch.federation.sites.network.session import Session

# We log failures ourselves, once. A DataLoader's forked workers never use these connections.
# gRPC reads both when it starts, so the programs that this process runs need not inherit them.
_QUIET = {"GRPC_VERBOSITY": "NONE", "GRPC_ENABLE_FORK_SUPPORT": "0"}
os.environ.update(_added := {name: v for name, v in _QUIET.items() if name not in os.environ})
try:
    import grpc

    grpc.server(ThreadPoolExecutor(1))  # which starts it, and opens no port
finally:
    for _name in _added:
        del os.environ[_name]

log = logging.getLogger(__name__)

SERVICE = "decentral_torch.Site"
METHOD = "Link"
_CHECK = ("purpose", "check")


class Owner(Protocol):
    def open(self, peer: int, inbound: bool, is_check: bool) -> Session | None:
        """A session for a new stream, or ``None`` to turn it away."""

    def read(self, session: Session, incoming: Iterator[bytes]) -> None:
        """Take in its messages until they end."""

    def end(self, session: Session, reason: str) -> None: ...


def listen(
    me: Entry, key: keys.Key, roster: Sequence[Entry], owner: Owner, timeout: float
) -> grpc.Server:
    assert me.address
    peer_of = {entry.certificate: i for i, entry in enumerate(roster)}

    def link(incoming: Iterator[bytes], context: Any) -> Iterator[bytes]:
        # TLS would also admit a certificate that one of the roster's had signed.
        shown = context.auth_context().get("x509_pem_cert", [b""])[0].decode()
        peer = peer_of.get(ssl.PEM_cert_to_DER_cert(shown.strip())) if shown else None
        if peer is None:
            log.warning("turned away a caller whose key is not in the roster")
        is_check = _CHECK in map(tuple, context.invocation_metadata())
        if peer is None or (session := owner.open(peer, True, is_check)) is None:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "not a neighbour")
            return
        session.cancel = context.cancel

        def read() -> None:
            # A site says goodbye first. gRPC reports any other end as an error or as none.
            with contextlib.suppress(grpc.RpcError):
                owner.read(session, incoming)
            owner.end(session, "its connection broke, fell silent, or carried too large a message")

        in_background(read)
        yield from session.pace.outgoing()

    methods = {METHOD: grpc.stream_stream_rpc_method_handler(link)}
    handler = grpc.method_handlers_generic_handler(SERVICE, methods)
    options = [*_options(timeout), ("grpc.so_reuseport", 0)]
    server = grpc.server(_Threads(), [handler], options=options)
    trusted = b"".join(keys.as_pem(entry.certificate) for entry in roster)
    pair = (key.secret, keys.as_pem(key.certificate))
    credentials = grpc.ssl_server_credentials([pair], trusted, require_client_auth=True)
    try:
        server.add_secure_port(address := me.listen or _local(me.address), credentials)
    except RuntimeError:
        raise ValueError(
            f"cannot listen on {me.listen or me.address}; is {me.name} running already, the port "
            "taken, or the address not this machine's?"
        ) from None
    server.start()
    known_as = f", and is called at {me.address}" if address != me.address else ""
    log.info("%s is listening on %s%s", me.name, address, known_as)
    return server


def call(
    session: Session, entry: Entry, route: Route, key: keys.Key, owner: Owner, timeout: float
) -> str | None:
    """It lasts as long as its stream, and gives why that ended; ``None`` if it never opened."""
    trusted, own = keys.as_pem(entry.certificate), keys.as_pem(key.certificate)
    credentials = grpc.ssl_channel_credentials(trusted, key.secret, own)
    options = [
        *_options(timeout),
        ("grpc.ssl_target_name_override", keys.TLS_NAME),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.dns_enable_srv_queries", 0),
        ("grpc.service_config_disable_resolution", 1),
    ]
    if route.proxy:  # gRPC's own option for a proxy yields to no_proxy, and misreads passwords
        options.append(("grpc.http_connect_server", entry.address))
        options += [("grpc.http_connect_headers", line) for line in route.proxy.headers]
    with grpc.secure_channel(f"dns:///{route.address}", credentials, options) as channel:
        link = channel.stream_stream(f"/{SERVICE}/{METHOD}")
        stream = link(session.pace.outgoing(), metadata=[_CHECK] if session.role[1] else [])
        session.cancel = stream.cancel
        never_opened = False
        try:
            owner.read(session, stream)
            reason = "it closed the connection"
        except grpc.RpcError as error:
            reason = _explained(error)
            never_opened = session.hello is None and error.code() is grpc.StatusCode.UNAVAILABLE
        owner.end(session, reason)
    return None if never_opened else session.ended


def in_background(function: Callable[..., object], *args: Any) -> None:
    threading.Thread(target=function, args=args, daemon=True).start()


class _Threads(Executor):
    """Python joins a ThreadPoolExecutor's threads at exit, before we could end their streams."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        in_background(lambda: future.set_result(function(*args, **kwargs)))
        return future


def _options(timeout: float) -> list[tuple[str, Any]]:
    # gRPC answers pings while Python is busy, which tells a slow site from a dead one.
    between, patience = max(50, int(250 * timeout)), max(100, int(600 * timeout))
    return [
        ("grpc.keepalive_time_ms", between),
        ("grpc.keepalive_timeout_ms", patience),
        ("grpc.http2.ping_timeout_ms", patience),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.http2.max_ping_strikes", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", 10),
        ("grpc.max_receive_message_length", 2 * frames.MAX_BYTES),
    ]


def _local(address: str) -> str:
    """The roster's address, or every interface if that one is a router's."""
    host, _, port = address.rpartition(":")
    try:
        family, _, _, _, place = socket.getaddrinfo(host.strip("[]"), 0)[0]
        with socket.socket(family) as probe:
            probe.bind(place)
    except OSError:
        return f"[::]:{port}"
    # Debian gives the machine's own name a loopback address, which nobody else can call.
    is_name = re.search("[a-z]", host := host.lower()) and not re.search(r"^\[|localhost$", host)
    return f"[::]:{port}" if is_name and ip_address(place[0]).is_loopback else address


def _explained(error: Any) -> str:
    code = error.code()
    details = str(error.details()).lower()
    if code is grpc.StatusCode.PERMISSION_DENIED:
        return "it does not count us as a neighbour; compare the rosters and the graphs"
    if code is grpc.StatusCode.RESOURCE_EXHAUSTED:
        return "a message was too large"
    return (
        "it fell silent" if "ping" in details or "keepalive" in details else "its connection broke"
    )
