import socket
import threading
from contextlib import ExitStack
from datetime import timedelta

import grpc
import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from watching import PATIENCE, Background

from support import until
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.certificates import SERVER_NAME
from verifi.transport.enrolment import enrol
from verifi.transport.grpc_client import ClientConnection, run_connections
from verifi.transport.grpc_grid import GrpcGrid


class Bench:
    """A real server with TLS on loopback, and ways to put clients on it."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.authority = Authority(folder / "tls")
        self.grid = self.serve(self.authority)

    def serve(self, authority, address=None):
        return self.stack.enter_context(
            GrpcGrid(address or Address("127.0.0.1", 0), authority, spill_folder=self.folder)
        )

    def invite(self, name, lifetime=timedelta(days=1)):
        return self.authority.invite(name, self.grid.address, lifetime)

    def enrol(self, name):
        return enrol(self.invite(name), self.folder / name, patience=PATIENCE)

    def link(self, name, handle=None, finished=lambda: False, **changes):
        if "credentials" not in changes:
            changes["credentials"] = self.enrol(name)
        address = changes.get("address", self.grid.address)
        return ClientConnection(name, address, changes["credentials"], handle or self.echo, finished)

    def start(self, *links):
        clients = Background(run_connections, links, stop=threading.Event())
        self.stack.callback(clients.stop)
        return clients

    def join(self, name, handle=None, **changes):
        clients = self.start(self.link(name, handle, **changes))
        return self.node_of(name), clients

    def refusal(self, link):
        return self.start(link).result()[link.name]

    def node_of(self, name):
        grid = self.grid
        return self.until(lambda: [node for node in grid.get_node_ids() if grid.name_of(node) == name])[0]

    def ask(self, node, values=(1, 2, 3)):
        (reply,) = self.grid.send_and_receive([self.task(node, values)], timeout=PATIENCE)
        return reply

    def raw_channel(self, identity=None, trusting=None):
        """A plain grpcio channel, for clients that do what ours never would."""
        credentials = grpc.ssl_channel_credentials(
            (trusting or identity.authority).encode(),
            identity and identity.key.encode(),
            identity and identity.certificate.encode(),
        )
        options = [("grpc.ssl_target_name_override", SERVER_NAME), ("grpc.enable_http_proxy", 0)]
        return self.stack.enter_context(grpc.secure_channel(str(self.grid.address), credentials, options))

    def reserve_port(self):
        """A port of ours at which nothing listens yet."""
        holder = self.stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return Address(*holder.getsockname())

    @staticmethod
    def task(node, values=(1, 2, 3)):
        arrays = ArrayRecord([np.asarray(values, np.float32)])
        return Message(RecordDict({"model": arrays, "task": ConfigRecord({"round": 7})}), node, "train")

    @staticmethod
    def values(message):
        return message.content["model"]["0"].numpy()

    @staticmethod
    def echo(message):
        return Message(message.content, reply_to=message)

    until = staticmethod(until)


@pytest.fixture
def bench(tmp_path):
    with ExitStack() as stack:
        yield Bench(tmp_path, stack)
