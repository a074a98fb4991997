"""A site's key: a self-signed certificate, whose exact bytes the roster pins, and its secret."""

import argparse
import base64
import datetime
import os
import secrets
import ssl
import sys
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

TLS_NAME = "site.invalid"  # every certificate has it: a site is known by its key, not its address


class Key(NamedTuple):
    certificate: bytes  # DER
    secret: bytes  # PEM

    def __repr__(self) -> str:
        return "Key(...)"


def create(path: Path) -> str:
    """Write a new key that only its owner can read, and give its public line."""
    secret = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, secrets.token_hex(8))])
    certificate = (
        x509.CertificateBuilder(name, name, secret.public_key(), x509.random_serial_number())
        # The roster decides how long it counts, and a wrong clock should not.
        .not_valid_before(datetime.datetime(2000, 1, 1))
        .not_valid_after(datetime.datetime(2200, 1, 1))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_NAME)]), critical=False)
        .sign(secret, hashes.SHA256())
    )
    content = _secret_pem(secret) + certificate.public_bytes(serialization.Encoding.PEM)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content)
    return line_of(certificate.public_bytes(serialization.Encoding.DER))


def derived(key: Key, purpose: bytes) -> bytes:
    """A secret for that purpose, which tells nothing of the key or of any other."""
    return HKDF(hashes.SHA256(), 32, None, b"decentral_torch secret " + purpose).derive(key.secret)


def read(path: Path) -> Key:
    if not path.is_file():
        raise ValueError(f"there is no key file {path}; make one with decentral-key")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise ValueError(f"others can read the secret key {path}; run chmod 600 on it")
    content = path.read_bytes()
    try:
        secret = serialization.load_pem_private_key(content, None)
        certificate = x509.load_pem_x509_certificate(content)
        if certificate.public_key() == secret.public_key():
            return Key(certificate.public_bytes(serialization.Encoding.DER), _secret_pem(secret))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{path} is not a secret key that decentral-key wrote, or is damaged")


def line_of(certificate: bytes) -> str:
    return base64.b64encode(certificate).decode()


def certificate_in(line: str) -> bytes | None:
    """``None`` unless the line is whole. Mail may have wrapped it."""
    try:
        certificate = base64.b64decode("".join(line.split()), validate=True)
        parsed = x509.load_der_x509_certificate(certificate)
        parsed.verify_directly_issued_by(parsed)
    except Exception:  # damage surfaces as several kinds of error
        return None
    return certificate


def as_pem(certificate: bytes) -> bytes:
    return ssl.DER_cert_to_PEM_cert(certificate).encode()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="decentral-key",
        description="Write the secret NAME.key, and print its public line for the roster.",
    )
    parser.add_argument("name", help="this site's name")
    parser.add_argument("--show", action="store_true", help="print an existing key's public line")
    arguments = parser.parse_args()
    path = Path(f"{arguments.name.removesuffix('.key')}.key")
    try:
        print(line_of(read(path).certificate) if arguments.show else create(path))
    except (OSError, ValueError) as error:
        exists = f"{path} exists, and is never overwritten; --show prints its public line"
        print(f"error: {exists if isinstance(error, FileExistsError) else error}", file=sys.stderr)
        sys.exit(2)


def _secret_pem(secret: object) -> bytes:
    if not isinstance(secret, ec.EllipticCurvePrivateKey):
        raise TypeError
    form = serialization.PrivateFormat.PKCS8
    return secret.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())
