# Gives the clients NVIDIA GPUs, and needs the NVIDIA Container Toolkit on the host:
#   docker compose -f docker-compose.yml -f docker-compose.gpu.yml up --build

x-gpu: &gpu
  build:
    context: .
    args:
      TORCH_INDEX: ${VERIFI_TORCH_INDEX:-https://download.pytorch.org/whl/cu130}
  deploy:
    resources:
      reservations:
        devices:
          - {driver: nvidia, count: all, capabilities: [gpu]}

services:
  leaver: *gpu
  clients-a: *gpu
  clients-b: *gpu
  clients-c: *gpu
