FROM python:3.11-slim

# PyTorch's default wheels bring several gigabytes of CUDA. docker-compose.gpu.yml asks for them.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu

ENV PATH=/opt/verifi/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1

# That index has only some releases of NumPy and the like, so their pins wait for the next step.
COPY constraints.txt /tmp/
RUN python -m venv /opt/verifi \
    && grep -E '^torch(audio|vision)?==' /tmp/constraints.txt >/tmp/torch.txt \
    && pip install --constraint /tmp/torch.txt --index-url "$TORCH_INDEX" torch torchaudio torchvision

# The dependencies get a layer of their own, so that a change of code does not install them again.
COPY pyproject.toml /tmp/
RUN python -c "import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)['project']['dependencies'], sep='\n')" \
        </tmp/pyproject.toml >/tmp/requirements.txt \
    && pip install --constraint /tmp/constraints.txt --requirement /tmp/requirements.txt

COPY . /tmp/source
RUN pip install --no-deps /tmp/source && rm -r /tmp/*
COPY deploy/container.py /opt/verifi/container.py

# A new named volume takes its owner from the folder on which it is mounted.
RUN useradd --uid 10001 --no-create-home --home-dir /tmp verifi \
    && install -d -o verifi -g verifi -m 700 /state /events /invitations \
        /outbox/leaver /outbox/clients-a /outbox/clients-b /outbox/clients-c
USER verifi
WORKDIR /state
ENV XDG_CACHE_HOME=/state/.cache MPLCONFIGDIR=/tmp/matplotlib
EXPOSE 9400
CMD ["verifi", "--help"]
