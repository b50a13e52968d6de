"""The HTTP proxy that gRPC follows: which one it is, why it failed, and the way through it."""

import asyncio
import base64
import ipaddress
import os
import re
import socket
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from .address import Address

_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")
_ANSWER_BYTES = 8192
_PROXY_CAUSES = {
    "nothing listens there": "nothing listens at the proxy's address",
    "the host name is unknown": "the proxy's host name is unknown",
    "there is no route to it": "there is no route to the proxy",
    "it does not answer": "the proxy or the server does not answer",
}
_PROXY_ANSWERS = {
    "403": "the proxy forbids the connection",
    "407": "the proxy wants a valid user name and password",
    **dict.fromkeys(("502", "503", "504"), "the proxy cannot reach the server"),
}


@dataclass(frozen=True)
class Proxy:
    """Identifies the HTTP proxy that gRPC takes from the environment, by repeating gRPC's own rules."""

    variable: str
    address: Address | None
    """None if the variable is malformed. No part of it is shown then, as any might be the password."""
    login: bytes = field(repr=False)

    @classmethod
    def for_server(cls, server: Address) -> Self | None:
        # The first that is set decides, even if it is empty or of a kind that gRPC cannot use.
        variable = next((each for each in _VARIABLES if each in os.environ), "")
        url = re.fullmatch(r"(?is)http://(?:([^/?#]*)@)?([^/?#@]+)([/?#].*)?", os.environ.get(variable, ""))
        if url is None or server.is_loopback or _is_exempt(server.host):
            return None
        login, host_and_port, rest = url.groups("")
        address = None
        with suppress(ValueError):
            parts = urlsplit(f"//{unquote(host_and_port)}")
            if parts.hostname and "@" not in rest:
                address = Address(parts.hostname, parts.port or 443)
        return cls(variable, address, unquote_to_bytes(login))

    def __str__(self) -> str:
        if self.address is None:
            return f"the proxy in {self.variable}"
        return f"the proxy {self.address} from {self.variable}"

    def explain(self, cause: str) -> str:
        """gRPC knows only the proxy's end of the way, and its own words may quote the variable."""
        if self.address is None:
            return (
                "it is not http://[USER:PASSWORD@]HOST:PORT, with any / ? # in the password percent-encoded"
            )
        if answer := re.search(r"proxy returned response code (\d+)", cause):
            return f"{_PROXY_ANSWERS.get(answer[1], 'the proxy refuses the connection')} (HTTP {answer[1]})"
        return _PROXY_CAUSES.get(cause, cause)


def exemptions_variable() -> str:
    return "no_grpc_proxy" if "no_grpc_proxy" in os.environ else "no_proxy"


def _is_exempt(host: str) -> bool:
    """An entry is a host, a domain or a CIDR range. gRPC knows no `*` and no ports."""
    for entry in map(str.strip, os.environ.get(exemptions_variable(), "").lower().split(",")):
        if (domain := entry.removeprefix(".")) and f".{host.lower()}".endswith(f".{domain}"):
            return True
        with suppress(ValueError):
            is_range = entry.partition("/")[2].isdigit()
            if is_range and ipaddress.ip_address(host) in ipaddress.ip_network(entry, strict=False):
                return True
    return False


async def open_tunnel(proxy: Proxy, server: Address) -> socket.socket | None:
    if proxy.address is None:
        return None
    lines = [f"CONNECT {server} HTTP/1.0", f"Host: {server}"]
    if proxy.login:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(proxy.login).decode()}")
    loop = asyncio.get_running_loop()
    candidates = await loop.getaddrinfo(proxy.address.host, proxy.address.port, type=socket.SOCK_STREAM)
    for family, *_, address in candidates:
        with suppress(OSError), ExitStack() as unless_open:
            tunnel = unless_open.enter_context(socket.socket(family))
            tunnel.setblocking(False)
            await loop.sock_connect(tunnel, address)
            await loop.sock_sendall(tunnel, "\r\n".join([*lines, "", ""]).encode())
            # Byte by byte: a server without TLS speaks first, and the handshake must see that.
            answer = b""
            while len(answer) < _ANSWER_BYTES and (byte := await loop.sock_recv(tunnel, 1)):
                answer += byte
                if answer.endswith(b"\r\n\r\n") and re.match(rb"HTTP/\S+ 2", answer):
                    unless_open.pop_all()
                    return tunnel
                if answer.endswith(b"\r\n\r\n"):
                    return None
    return None
