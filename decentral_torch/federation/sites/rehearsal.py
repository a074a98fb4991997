"""Keys and a roster for sites that all run on this machine."""

import contextlib
import json
import random
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path

from decentral_torch.federation.sites import keys
from decentral_torch.federation.sites.network import roster

# Below those that outgoing calls take, so that a port stays free while its site starts again.
_PORTS = range(20_000, 32_768)


def write(names: Sequence[str], folder: Path) -> Path:
    entries = {
        name: {"address": f"127.0.0.1:{port}", "key": keys.create(folder / f"{name}.key")}
        for name, port in zip(names, _free_ports(), strict=False)
    }
    path = folder / "roster.yaml"
    path.write_text(json.dumps(entries, ensure_ascii=False), encoding="utf-8")
    roster.read(path)
    return path


def _free_ports() -> Iterator[int]:
    for port in random.SystemRandom().sample(_PORTS, len(_PORTS)):
        with contextlib.suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            yield port
