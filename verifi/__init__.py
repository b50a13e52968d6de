"""Federated learning that a participant can leave, with evidence that it was forgotten."""

import os

# Flower reads these when it is imported, and this file is the first of ours to run.
os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")
