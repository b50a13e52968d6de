"""Clients behind an HTTP proxy, which is a small real one on loopback."""

import base64
import select
import socket
import socketserver
import threading
from contextlib import suppress
from dataclasses import replace

import pytest

from verifi.core.errors import RefusedError
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.enrolment import enrol
from verifi.transport.grpc_client import run_connections

# It leads to this machine without counting as loopback, for which no proxy is used.
HOST = "0.0.0.0"
LOGIN = "ada:s3cret%2F"


class Tunnel(socketserver.StreamRequestHandler):
    def handle(self):
        proxy, request = self.server, b""
        with suppress(OSError):
            while (line := self.rfile.readline()).strip():
                request += line
            proxy.requests.append(request)
            status = proxy.status if base64.b64encode(b"ada:s3cret/") in request else 407
            answer = b"HTTP/1.0 %d Answer\r\n\r\n" % status
            if status == 200:
                self.relay(proxy.target, answer)
            else:
                self.wfile.write(answer)

    def relay(self, target, answer):
        with socket.create_connection((target.host, target.port)) as far:
            # A server without TLS speaks first, and its words may come in one packet with the answer.
            self.wfile.write(answer + (far.recv(65536) if self.server.speaks_first else b""))
            other = {far: self.connection, self.connection: far}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                other[source].sendall(data)


@pytest.fixture(autouse=True)
def no_proxy_of_this_machine(monkeypatch):
    for name in ("grpc_proxy", "https_proxy", "http_proxy", "no_grpc_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def proxy(bench, monkeypatch):
    """Whatever it is asked for, it connects to `target`."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as server:
        server.daemon_threads = True
        server.requests, server.status, server.target = [], 200, bench.grid.address
        server.speaks_first = False
        server.address = Address(*server.server_address)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("https_proxy", f"http://{LOGIN}@{server.address}")
        yield server
        server.shutdown()


def far_link(bench, port=None):
    return bench.link("ada", address=Address(HOST, port or bench.grid.address.port))


def first_warning(bench, caplog, link):
    bench.start(link)
    bench.until(lambda: "Waiting for the server" in caplog.text)
    assert "s3cret" not in caplog.text
    return caplog.text


@pytest.mark.parametrize("variable", ["grpc_proxy", "https_proxy", "http_proxy"])
def test_a_dead_proxy_is_named_without_its_password(bench, monkeypatch, caplog, variable):
    dead, link = bench.reserve_port(), far_link(bench)
    monkeypatch.setenv(variable, f"http://{LOGIN}@{dead}/")
    warning = first_warning(bench, caplog, link)
    assert "nothing listens there" in warning
    for text in (warning, str(run_connections([link], patience=0.01)["ada"])):
        assert f"the proxy in {variable}" in text
        assert f"add {HOST} to no_proxy" in text
        assert "s3cret" not in text


@pytest.mark.parametrize("status", [403, 407, 503])
def test_a_refusal_by_the_proxy_is_named_whatever_listens_on_the_direct_way(bench, proxy, caplog, status):
    proxy.status = status
    stranger = bench.serve(Authority(bench.folder / "other"))
    clients = bench.start(far_link(bench, stranger.address.port))
    bench.until(lambda: clients.done() or "Waiting for the server" in caplog.text)
    assert not clients.done()
    assert f"proxy returned response code {status}" in caplog.text


def test_a_password_that_breaks_the_url_is_not_taken_for_the_proxys_name(bench, monkeypatch, caplog):
    port = bench.reserve_port().port
    monkeypatch.setenv("https_proxy", f"http://localhost:{port}/s3cret@127.0.0.1:1")
    warning = first_warning(bench, caplog, far_link(bench))
    assert "the proxy in https_proxy" in warning
    assert f":{port}" not in warning


def test_a_client_enrols_and_works_through_a_proxy(bench, proxy):
    address = Address(HOST, bench.reserve_port().port)
    credentials = enrol(bench.invite("ada"), bench.folder / "ada", address=address)
    node, _ = bench.join("ada", credentials=credentials, address=address)
    assert bench.values(bench.ask(node)).tolist() == [1, 2, 3]


@pytest.mark.parametrize("fault", ["not certified by", "does not use TLS", "uses TLS, and"])
def test_a_tls_mismatch_is_found_through_the_proxy(bench, proxy, caplog, fault):
    link = far_link(bench, bench.reserve_port().port)
    proxy.speaks_first = fault == "does not use TLS"
    if fault == "uses TLS, and":
        link = replace(link, credentials=None)
    else:
        proxy.target = bench.serve(
            Authority(bench.folder / "other") if "certified" in fault else None
        ).address
    clients = bench.start(link)
    bench.until(lambda: clients.done() or "Waiting for the server" in caplog.text)
    error = clients.stop().get("ada")
    assert isinstance(error, RefusedError)
    assert fault in error.cause
    assert "the proxy in https_proxy" in error.fix and "to no_proxy" in error.fix


@pytest.mark.parametrize(("host", "exempt"), [("localhost", ""), ("127.0.0.1", ""), (HOST, HOST)])
def test_loopback_and_exempt_hosts_are_reached_directly(bench, proxy, monkeypatch, host, exempt):
    monkeypatch.setenv("no_proxy", exempt)
    node, _ = bench.join("ada", address=Address(host, bench.grid.address.port))
    assert bench.values(bench.ask(node)).tolist() == [1, 2, 3]
    assert proxy.requests == []
