"""Asking a server's standard gRPC health service. It imports little, as Docker runs it often."""

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from .address import Address
from .authority import Authority
from .channel import open_channel, run_on_loop

_ANSWER_SECONDS = 10


def check_health(address: Address, authority: Authority | None) -> bool:
    if address.is_wildcard:
        address = Address("::1" if ":" in address.host else "127.0.0.1", address.port)
    identity = authority.visitor() if authority else None

    async def ask() -> bool:
        async with open_channel(address, identity) as channel:
            check = health_pb2_grpc.HealthStub(channel).Check
            answer = await check(health_pb2.HealthCheckRequest(), timeout=_ANSWER_SECONDS)
        return bool(answer.status == health_pb2.HealthCheckResponse.SERVING)

    try:
        return bool(run_on_loop(ask()))
    except grpc.aio.AioRpcError:
        return False
