"""The roster: each site's name, address and public key."""

import os
import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import yaml

from decentral_torch import proxies, typed_yaml
from decentral_torch.checks import MAX_SITES, listing, unknown
from decentral_torch.federation.sites import keys
from decentral_torch.topology import Topology

_FORM = 'north: {address: "host:7001", key: "the line that decentral-key printed"}'


class Entry(NamedTuple):
    name: str
    address: str | None  # None for a site that only calls out
    certificate: bytes
    listen: str | None = None  # what our own site binds, if that is not its address
    proxy: proxies.Proxy | None = None  # through which our own site calls


def read(path: Path) -> dict[str, Entry]:
    """In the sorted order of the names."""
    if not path.is_file():
        raise ValueError(f"there is no roster {path}; it has a line for each site, as in {_FORM}")
    content = path.read_bytes()
    if b"PRIVATE KEY" in content.replace(b"\0", b""):
        raise ValueError(
            f"{path} holds a secret key; a roster has only decentral-key's public lines"
        )
    try:
        # As nodes, since loading would drop a repeated name and read a site called "no" as False.
        root = typed_yaml.composed(content, _mended)
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"at line {mark.line + 1}" if mark else "in UTF-8"
        raise ValueError(f"{path} is not YAML {where}; write each site as {_FORM}") from None
    entries = [_entry(name, node) for name, node in _mapping(root, str(path)).items()]
    if not 2 <= len(entries) <= MAX_SITES:
        raise ValueError(f"a roster has 2 to {MAX_SITES} sites, and {path} has {len(entries)}")
    folded: dict[str, str] = {}
    for name in (entry.name for entry in entries):
        if (other := folded.setdefault(name.casefold(), name)) != name:
            raise ValueError(f"{other} and {name} differ only in letter case in {path}; rename one")
    for field, what in (("certificate", "key"), ("address", "address")):
        owners: dict[Any, str] = {}
        for entry in entries:
            value = getattr(entry, field)
            if value and owners.setdefault(value, entry.name) != entry.name:
                raise ValueError(f"{owners[value]} and {entry.name} have the same {what} in {path}")
    return {entry.name: entry for entry in sorted(entries)}


def read_with(path: str | os.PathLike[str], site: str) -> dict[str, Entry]:
    if site not in (entries := read(Path(path).expanduser())):
        raise unknown("site", site, entries)
    return entries


def read_as(
    path: str | os.PathLike[str],
    site: str,
    key: str | os.PathLike[str],
    listen: str | int | None,
    proxy: str | None,
) -> tuple[dict[str, Entry], keys.Key]:
    """The roster, in which the site's own entry says how it connects, and its key."""
    if "PRIVATE KEY" in f"{path}{site}{key}":
        raise ValueError("give the path of the secret key's file, and never its content")
    entries = read_with(path, site)
    secret = keys.read(Path(key).expanduser())
    if secret.certificate != entries[site].certificate:
        raise ValueError(
            f"{key} is not the key that the roster has for {site}; "
            f"`decentral-key --show {key}` prints the line that belongs there"
        )
    if listen is not None:
        if not entries[site].address:
            raise ValueError(f"the roster has no address for {site}, so nobody would call it")
        port = str(listen).removeprefix(":")
        listen = _checked_address(f"[::]:{port}" if port.isdecimal() else str(listen), "listen")
    way = proxies.read(str(proxy)) if proxy else None
    return entries | {site: entries[site]._replace(listen=listen, proxy=way)}, secret


def in_agent_order(roster: dict[str, Entry], nodes: Sequence[Hashable]) -> list[Entry]:
    """By name, where the graph has the sites' names; a numbered graph takes them as sorted."""
    names = list(map(str, nodes))
    if all(isinstance(node, str) for node in nodes) and sorted(names) == list(roster):
        return [roster[name] for name in names]
    if len(names) != len(roster):
        raise ValueError(f"the graph has {len(names)} agents, and the roster {len(roster)} sites")
    if set(nodes) != set(range(len(nodes))):
        raise ValueError(
            f"the graph has {listing(sorted(set(names) - roster.keys()))}, and the roster "
            f"{listing(sorted(roster.keys() - set(names)))}; name them alike"
        )
    return [list(roster.values())[int(name)] for name in names]


def working_graph(roster: dict[str, Entry]) -> Topology:
    """The ring, if it can work; or else one that survives any site's loss, if two have a port."""
    entries = list(roster.values())
    ring = Topology.ring(len(roster))
    hosts = [i for i, entry in enumerate(entries) if entry.address]
    if not hosts or not _unreachable(entries, ring):
        return ring
    graph = nx.empty_graph(len(entries))
    graph.add_edges_from(zip(hosts, hosts[1:] + hosts[:1], strict=True) if hosts[1:] else ())
    for turn, caller in enumerate(i for i in graph if i not in hosts):
        graph.add_edges_from((caller, hosts[(turn + k) % len(hosts)]) for k in (0, 1))
    return Topology(graph)


def check_graph(entries: Sequence[Entry], topology: Topology) -> None:
    """Every site refuses it, so that none waits for those that cannot link."""
    if pair := _unreachable(entries, topology):
        raise ValueError(
            f"neither {pair[0]} nor {pair[1]} has an address in the roster, and one end of each "
            "link needs one; give one of them an address, or use a graph without that link"
        )


def _unreachable(entries: Sequence[Entry], topology: Topology) -> list[str]:
    links = topology.links.weights.tocoo()
    pairs = ((entries[i], entries[j]) for i, j in sorted(zip(links.row, links.col, strict=True)))
    return next(([a.name, b.name] for a, b in pairs if not (a.address or b.address)), [])


def _mended(text: str) -> str:
    """Joins a key that mail wrapped, and quotes an IPv6 address, which YAML takes for a list."""
    text = re.sub(
        r"(?m)(?<=[\w+/]) *\n *(?=[A-Za-z\d+/=]+[\"']?[ ,}]*$|[A-Za-z\d+/=]+[\"']?,)", "", text
    )
    return re.sub(r"(?<=:) +(\[[\da-fA-F:.]+\]:\d+)", r' "\1"', text)


def _mapping(node: Any, what: str) -> dict[str, Any]:
    if not isinstance(node, yaml.MappingNode):
        raise ValueError(f"{what} must hold lines such as {_FORM}")
    found = {}
    for key, value in node.value:
        if not isinstance(key.value, str) or key.value.strip() in found:
            raise ValueError(
                f"{what} repeats a name, or lacks one, at line {key.start_mark.line + 1}"
            )
        found[key.value.strip()] = value
    return found


def _entry(name: str, node: Any) -> Entry:
    fields = {k: v.value for k, v in _mapping(node, f"the roster's entry {name!r}").items()}
    for field in fields.keys() - {"address", "key"}:
        raise unknown(f"field of {name} in the roster", field[:30], ("address", "key"))
    line = fields.get("key")
    address = str(fields.get("address", "")).strip()
    if not isinstance(line, str) or not (certificate := keys.certificate_in(line)):
        raise ValueError(
            f"the key of {name} in the roster is missing, cut short or changed; paste the whole "
            f"line that `decentral-key --show {name}` prints there"
        )
    if address in ("", "null", "~"):
        return Entry(name, None, certificate)
    return Entry(
        name, _checked_address(address, f"the address of {name} in the roster"), certificate
    )


def _checked_address(address: str, what: str) -> str:
    match = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\]):(\d{1,5})", address)
    if not match or not 0 < int(match[2]) < 65536:
        raise ValueError(f"{what} is {address!r}, and not host:port or [IPv6]:port")
    return address
