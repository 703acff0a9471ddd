"""What all of the monitor's routes share."""

import ipaddress
import json
from contextlib import suppress
from typing import Any

from tornado import httputil, web

from pbmstream.monitor.feed import Feed
from pbmstream.transport.sockets import is_loopback

_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_LARGEST_NUMBER = 2.0**53


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True


class HostChecked(web.RequestHandler):
    """A foreign Host is another site's name pointed here; a foreign Origin, its script."""

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")

    def prepare(self) -> None:
        host = self.request.headers.get("Host", "").lower()
        origin = self.request.headers.get("Origin")
        name = httputil.split_host_and_port(host)[0]
        known = is_loopback(name) or name in self.settings["hosts"]
        if not (known or (self.settings["on_every_address"] and _is_address(name))):
            raise web.HTTPError(403, reason="Unknown Host: see --allow-host")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise web.HTTPError(403, reason="Foreign Origin")

    @property
    def feed(self) -> Feed:
        return self.settings["feed"]

    def number(self, name: str) -> float | None:
        if (text := self.get_query_argument(name, None)) is None:
            return None
        with suppress(ValueError):
            if abs(value := float(text)) < _LARGEST_NUMBER:
                return value
        raise web.HTTPError(400)

    def stream(self) -> str | None:
        """Names travel as hex, since Tornado blanks control characters in a query."""
        name = self.get_query_argument("stream", None)
        try:
            return None if name is None else bytes.fromhex(name).decode()
        except ValueError:
            raise web.HTTPError(400) from None

    def send_json(self, value: Any) -> None:
        self.set_header("Content-Type", "application/json")
        self.write(json.dumps(value))
