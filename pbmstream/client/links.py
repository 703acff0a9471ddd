"""Picks the way of sending."""

from typing import Any

from pbmstream.client.acknowledged_link import AcknowledgedLink
from pbmstream.client.link import Link, LinkOptions
from pbmstream.client.push_socket import PushSocket


def open_link(address: str, acknowledged: bool = False, **options: Any) -> Link:
    """`options` are the fields of LinkOptions."""
    return (AcknowledgedLink if acknowledged else PushSocket)(address, LinkOptions(**options))
