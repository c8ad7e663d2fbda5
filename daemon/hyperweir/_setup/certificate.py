"""The own broker's certificate. Boards go by its fingerprint, and sensors may check its names."""

import hashlib
import re
import ssl
import tempfile
from pathlib import Path

from hyperweir._setup import system

PATH = system.BROKER / "server.crt"
KEY = system.BROKER / "server.key"


def make_if_absent() -> bool:
    """Whether it was made."""
    if PATH.exists() and KEY.exists():
        return False
    names = ",".join(
        f"IP:{host}" if system.is_address(host) else f"DNS:{host}"
        for host in [*system.own_addresses(), "127.0.0.1"]
    )
    PATH.unlink(missing_ok=True)  # so that no crash leaves it beside another key
    with tempfile.TemporaryDirectory(dir=system.BROKER) as folder:
        key = Path(folder, "key")
        # Tasmota takes no other kind of key than RSA.
        request = "req -x509 -nodes -days 36500 -subj /CN=hyperweir -newkey rsa:2048"
        words = f"{request} -addext subjectAltName={names}".split()
        text = system.call("openssl", *words, "-keyout", key)
        system.write(KEY, key.read_text(), system.BROKER_USER)
    system.write(PATH, text)
    return True


def fingerprint() -> str:
    """Of the first certificate in the file, which may hold a chain."""
    first = system.call("openssl", "x509", "-in", PATH)
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(first)).hexdigest()


def _description() -> str:
    return system.call("openssl", "x509", "-noout", "-text", "-in", PATH)


def names() -> list[str]:
    """The host names and the addresses that it is for."""
    return re.findall(r"(?:DNS|IP Address):([^,\s]+)", _description())


def has_rsa_key() -> bool:
    return "rsaEncryption" in _description()
