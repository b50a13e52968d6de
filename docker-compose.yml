# A server and 100 clients over mutual TLS, of which client-0 leaves. See docs/deployment.md.

x-container: &container
  # Only `server` builds it. Compose 1.29 ignores pull_policy, but no registry can exist under .invalid.
  image: verifi.invalid/verifi:cpu
  pull_policy: never
  entrypoint: [python, /opt/verifi/container.py]
  environment:
    # A profile only adds services, so the server has to be told of it.
    VERIFI_PROFILES: ${COMPOSE_PROFILES:-}
    VERIFI_PRESET: ${VERIFI_PRESET:-demo}
    VERIFI_SET: ${VERIFI_SET:-}
    VERIFI_DATA: ${VERIFI_DATA:-}
    # Docker passes its proxy on to containers, and a proxy cannot reach `server`.
    no_proxy: server,${no_proxy:-}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-clients: &clients
  <<: *container
  restart: on-failure
  depends_on:
    invite: {condition: service_completed_successfully}
    server: {condition: service_healthy}

services:
  server:
    <<: *container
    build: .
    command: [server]
    restart: on-failure
    ports: ["${VERIFI_PORT:-9400}:9400"]
    volumes: ["server:/state", "events:/events", "${VERIFI_DATA:-no-data}:/data:ro"]
    healthcheck:
      test: [CMD, python, /opt/verifi/container.py, health]
      interval: 15s
      timeout: 30s
      start_period: 2m

  # The only container that sees more than one volume of secrets. It has no network, and exits.
  invite:
    <<: *container
    command: [invite, leaver=0-0, clients-a=1-33, clients-b=34-66, clients-c=67-99]
    network_mode: none
    # For the image: Compose 1.29 looks for each service's in the order of their dependencies.
    depends_on:
      server: {condition: service_started}
    volumes:
      - server:/state
      - leaver-invitations:/outbox/leaver
      - clients-a-invitations:/outbox/clients-a
      - clients-b-invitations:/outbox/clients-b
      - clients-c-invitations:/outbox/clients-c

  leaver:
    <<: *clients
    command: [client, --partition, "0", --invite, /invitations/client-0.json, --leave-at, "${VERIFI_LEAVE_AT:-40}"]
    # Its exit status is its verdict.
    restart: "no"
    volumes: ["leaver:/state", "leaver-invitations:/invitations:ro", "${VERIFI_DATA:-no-data}:/data:ro"]

  clients-a:
    <<: *clients
    command: [client, --partition, 1-33, --invite, /invitations]
    volumes: ["clients-a:/state", "clients-a-invitations:/invitations:ro", "${VERIFI_DATA:-no-data}:/data:ro"]

  clients-b:
    <<: *clients
    command: [client, --partition, 34-66, --invite, /invitations]
    volumes: ["clients-b:/state", "clients-b-invitations:/invitations:ro", "${VERIFI_DATA:-no-data}:/data:ro"]

  clients-c:
    <<: *clients
    command: [client, --partition, 67-99, --invite, /invitations]
    volumes: ["clients-c:/state", "clients-c-invitations:/invitations:ro", "${VERIFI_DATA:-no-data}:/data:ro"]

  # COMPOSE_PROFILES=monitoring docker compose up. Neither page has a password, so both stay on loopback.
  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: on-failure
    ports: ["127.0.0.1:${VERIFI_PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro", "prometheus:/prometheus"]

  tensorboard:
    <<: *container
    profiles: [monitoring]
    command: [tensorboard]
    depends_on:
      server: {condition: service_started}
    ports: ["127.0.0.1:${VERIFI_TENSORBOARD_PORT:-6006}:6006"]
    volumes: ["events:/events:ro"]

volumes:
  server:
  events:
  prometheus:
  leaver:
  leaver-invitations:
  clients-a:
  clients-a-invitations:
  clients-b:
  clients-b-invitations:
  clients-c:
  clients-c-invitations:
  # Stands empty at /data when VERIFI_DATA is not set.
  no-data:
