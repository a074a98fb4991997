"""The masks. Each pair of members shares a stream, which one adds and the other subtracts."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import x25519
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from decentral_torch.federation.sites.keys import Key
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.federation.sites.signatures import Signatures

Stream = Callable[[int], bytes]  # gives its next so many bytes

_EACH_WAY = 16  # partners on either side, in a circle of the members: up to 33, every other
_ZEROS = memoryview(bytes(2 << 20))


class Masks:
    """Its secret is new in each process, and is never stored."""

    def __init__(self, roster: Sequence[Entry], me: int, key: Key) -> None:
        self._roster = roster
        self._me = me
        self._secret = x25519.X25519PrivateKey.generate()
        self._run = fingerprint([[entry.name, entry.certificate.hex()] for entry in roster])
        self._shared: dict[str, bytes] = {}
        self._genuine: set[tuple[int, str, str]] = set()
        self.key = self._secret.public_key().public_bytes_raw().hex()
        self._signatures = Signatures([entry.certificate for entry in roster], key)
        self.signature = self._signatures.sign(self._claim(me, self.key))

    def is_genuine(self, site: int, key: str, signature: str) -> bool:
        """Whether that site signed it. A neighbour that passes it on cannot put in its own."""
        if (site, key, signature) not in self._genuine:
            if not self._signatures.is_signed(site, self._claim(site, key), signature):
                return False
            try:
                theirs = x25519.X25519PublicKey.from_public_bytes(bytes.fromhex(key))
                self._shared[key] = self._secret.exchange(theirs)
            except ValueError:
                return False
            self._genuine.add((site, key, signature))
        return True

    def streams(self, keys: Mapping[int, str], use: Any) -> list[tuple[int, Stream]]:
        """Each partner's, with its sign. ``use`` must differ whenever the numbers do."""
        circle = sorted(keys, key=keys.__getitem__)
        found = []
        place = circle.index(self._me)
        near = {circle[(place + i) % len(circle)] for i in range(-_EACH_WAY, _EACH_WAY + 1)}
        for partner in near - {self._me}:
            about = json.dumps([self._run, sorted([self.key, keys[partner]]), use]).encode()
            key = HKDF(hashes.SHA256(), 32, None, about).derive(self._shared[keys[partner]])
            found.append((1 if self._me < partner else -1, _stream(key)))
        return found

    def _claim(self, site: int, key: str) -> list[Any]:
        return ["decentral-torch masks", self._run, site, key]


def _stream(key: bytes) -> Stream:
    """AES in counter mode. OpenSSL's code for GCM makes it over twice as fast, tag and all."""
    cipher = Cipher(algorithms.AES(key), modes.GCM(bytes(12))).encryptor()
    return lambda size: cipher.update(_ZEROS[:size] if size <= len(_ZEROS) else bytes(size))


def fingerprint(value: Any) -> str:
    digest = hashes.Hash(hashes.SHA256())
    digest.update(json.dumps(value, sort_keys=True).encode())
    return digest.finalize().hex()[:32]
