"""ZeroMQ CURVE: key files, and who may connect."""

import logging
import os
import re
import warnings
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from pbmstream.errors import InputError
from pbmstream.text_files import read_text

KeyPath = str | os.PathLike[str]
_KEY_LINE = re.compile(
    r'^\s*(public|secret)-key\s*=\s*"([0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40})"', re.M
)
_DOMAIN = b"pbmstream"


def write_key_pair(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret in ZeroMQ's certificate format."""
    if not name or Path(name).name != name:
        raise InputError(f"a key's name can't hold a folder, and it is {name!r}: use --out")
    public, secret = zmq.curve_keypair()
    paths = folder / f"{name}.key", folder / f"{name}.key_secret"
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and a key is never replaced: pick another name")
    folder.mkdir(parents=True, exist_ok=True)
    text = f'metadata\ncurve\n    public-key = "{public.decode()}"\n'
    # Not zmq.auth.create_certificates: its secret file is readable by all until it is changed.
    for path, mode, content in (
        (paths[0], 0o644, text),
        (paths[1], 0o600, f'{text}    secret-key = "{secret.decode()}"\n'),
    ):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(content)
    return paths


def _read_keys(path: KeyPath, kind: str) -> list[bytes]:
    keys = [
        key.encode() for found, key in _KEY_LINE.findall(read_text(Path(path))) if found == kind
    ]
    if not keys:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(
            f"{path} holds no {kind} key: give a {suffix} file from `pbmstream keygen`"
        )
    return keys


def secure_client(socket: zmq.Socket, key: KeyPath | None, server_key: KeyPath | None) -> None:
    if key is None and server_key is None:
        return
    if key is None or server_key is None:
        raise InputError("a client needs both its own secret key and the processor's public key")
    socket.curve_secretkey = _read_keys(key, "secret")[0]
    socket.curve_publickey = _read_keys(key, "public")[0]
    socket.curve_serverkey = _read_keys(server_key, "public")[0]


class Authenticator:
    """Admits the clients whose public keys are in `allow`: a folder of .key files, or one file."""

    def __init__(self, context: zmq.Context, key: KeyPath, allow: KeyPath) -> None:
        self._secret = _read_keys(key, "secret")[0]
        files = sorted(Path(allow).glob("*.key")) if Path(allow).is_dir() else [Path(allow)]
        if not files:
            raise InputError(f"{allow} holds no .key file, so no client could connect")
        self._allowed = {key for file in files for key in _read_keys(file, "public")}
        self._allowed.add(zmq.curve_public(self._secret))  # for the processor's own monitor
        quiet = logging.getLogger(
            "pbmstream.authenticator"
        )  # refusals are counted and logged at the sockets
        quiet.setLevel(logging.ERROR)
        # On Windows pyzmq falls back on tornado to watch its sockets, which works, and says so.
        warnings.filterwarnings("ignore", "Proactor event loop does not implement", RuntimeWarning)
        self._authenticator = ThreadAuthenticator(context, log=quiet)
        self._authenticator.configure_curve_callback(_DOMAIN.decode(), self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._allowed

    def secure(self, socket: zmq.Socket) -> None:
        socket.zap_domain = _DOMAIN
        socket.curve_secretkey, socket.curve_server = self._secret, True

    def close(self) -> None:
        self._authenticator.stop()
