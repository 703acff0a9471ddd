"""Picks the way of sending."""

from pbmstream.client.acknowledged_link import AcknowledgedLink
from pbmstream.client.link import MESSAGE_BYTES, Link
from pbmstream.client.push_socket import PushSocket
from pbmstream.errors import InputError
from pbmstream.transport.keys import KeyPath


def open_link(
    address: str,
    timeout: float | None = None,
    *,
    bind: bool = False,
    key: KeyPath | None = None,
    server_key: KeyPath | None = None,
    sparse: bool = False,
    acknowledged: bool = False,
    row_bytes: int = MESSAGE_BYTES,
) -> Link:
    if not acknowledged:
        return PushSocket(
            address,
            timeout,
            bind=bind,
            key=key,
            server_key=server_key,
            sparse=sparse,
            row_bytes=row_bytes,
        )
    if bind:
        raise InputError(
            "an acknowledged sender can't bind: it connects to the address of "
            "`serve --acknowledged`"
        )
    return AcknowledgedLink(address, timeout, key=key, server_key=server_key, sparse=sparse)
