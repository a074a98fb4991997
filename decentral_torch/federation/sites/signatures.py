"""Signatures by the roster's keys, for words that reach a site through others."""

import json
from collections.abc import Sequence
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from decentral_torch.federation.sites.keys import Key

_SCHEME = ec.ECDSA(hashes.SHA256())


class Signatures:
    """A claim is plain data. Its first entry names its purpose, so that it serves no other."""

    def __init__(self, certificates: Sequence[bytes], key: Key) -> None:
        self._certificates = certificates
        self._secret: Any = serialization.load_pem_private_key(key.secret, None)

    def sign(self, claim: list[Any]) -> str:
        return str(self._secret.sign(_encoded(claim), _SCHEME).hex())

    def is_signed(self, site: int, claim: list[Any], signature: str) -> bool:
        signer: Any = x509.load_der_x509_certificate(self._certificates[site]).public_key()
        try:
            signer.verify(bytes.fromhex(signature), _encoded(claim), _SCHEME)
        except (InvalidSignature, ValueError):
            return False
        return True


def _encoded(claim: list[Any]) -> bytes:
    return json.dumps(claim).encode()
