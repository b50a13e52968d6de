"""The least that a round can take: gRPC with TLS carries a model's bytes to each client and back."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import grpc

from verifi.transport.authority import Authority
from verifi.transport.certificates import SERVER_NAME, Identity
from verifi.transport.wire import CHUNK_BYTES

_ROUNDS = 10


def echo_seconds(size: int, clients: int) -> float:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        identity = Authority(Path(folder)).server
    ports: multiprocessing.Queue[int] = context.Queue()
    echo = context.Process(target=_serve, args=(identity, clients, ports), daemon=True)
    echo.start()
    credentials, target = (
        grpc.ssl_channel_credentials(identity.authority.encode()),
        f"127.0.0.1:{ports.get()}",
    )
    options = [("grpc.ssl_target_name_override", SERVER_NAME), ("grpc.use_local_subchannel_pool", 1)]
    channels = [grpc.secure_channel(target, credentials, options) for _ in range(clients)]
    chunks = [bytes(min(CHUNK_BYTES, size - start)) for start in range(0, size, CHUNK_BYTES)]

    def exchange(channel: grpc.Channel) -> int:
        return sum(map(len, channel.stream_stream("/echo/Echo")(iter(chunks))))

    seconds = []
    with ThreadPoolExecutor(clients) as threads:
        for _ in range(_ROUNDS):
            began = time.monotonic()
            assert sum(threads.map(exchange, channels)) == clients * size
            seconds.append(time.monotonic() - began)
    echo.kill()
    return median(seconds)


def _serve(identity: Identity, clients: int, ports: "multiprocessing.Queue[int]") -> None:
    def echo(chunks: Iterator[bytes], _: object) -> Iterator[bytes]:
        # A client cannot answer before it has the whole model.
        yield from list(chunks)

    handler = grpc.method_handlers_generic_handler(
        "echo", {"Echo": grpc.stream_stream_rpc_method_handler(echo)}
    )
    server = grpc.server(ThreadPoolExecutor(clients), [handler])
    credentials = grpc.ssl_server_credentials([(identity.key.encode(), identity.certificate.encode())])
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    ports.put(port)
    server.wait_for_termination()
