"""Where a server listens, or is reached."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from ..core.errors import UsageError

DEFAULT_PORT = 9400
_HOST_AND_PORT = re.compile(
    r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::(?P<port>\d{1,5}))?", re.ASCII
)


@dataclass(frozen=True)
class Address:
    """Names the host and port at which a server listens or is reached."""

    host: str
    port: int = DEFAULT_PORT

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        if isinstance(_ip(text), ipaddress.IPv6Address):
            return cls(text)
        match = _HOST_AND_PORT.fullmatch(text)
        # A bare number is a port without its host, although resolvers would take it for an IP address.
        if match is None or text.isdigit() or (match["ipv6"] and _ip(match["ipv6"]) is None):
            raise UsageError(
                f"{text!r} is not an address.",
                f"Write HOST or HOST:PORT, such as example.org:{DEFAULT_PORT} or [::1]:{DEFAULT_PORT}.",
            )
        port = int(match["port"] or DEFAULT_PORT)
        if port > 65535:
            raise UsageError(f"The port in {text!r} is too high.", "Choose one up to 65535.")
        return cls(match["ipv6"] or match["host"], port)

    @property
    def is_loopback(self) -> bool:
        ip = _ip(self.host)
        return ip.is_loopback if ip else self.host.lower().rstrip(".") == "localhost"

    @property
    def is_wildcard(self) -> bool:
        """Whether this means "every interface", which can be listened on but not connected to."""
        ip = _ip(self.host)
        return ip is not None and ip.is_unspecified

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _ip(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
