"""The grids, TLS and enrolment."""

import os

# gRPC's core reads these when it starts. It would log every failed handshake to standard error,
# where we explain the cause ourselves; "error" is what importing Flower sets.
if os.environ.get("GRPC_VERBOSITY", "error") == "error":
    os.environ["GRPC_VERBOSITY"] = "NONE"
# No forked child of ours uses gRPC, and its fork handlers can stall the parent's connections.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
# Host names should mean what they mean to every other program on the machine.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")
