# docker compose -f deploy/compose.yaml up --build
#
# Both containers share the host's network, so they bind its loopback just as a plain install does,
# and need neither keys nor --insecure.
name: pbmstream

x-service: &service
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  network_mode: host
  restart: on-failure
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  processor:
    <<: *service
    stop_grace_period: 2m
    volumes:
      - results:/var/lib/pbmstream
      - kernels:/var/cache/pbmstream
      - ./pbmstream.toml:/etc/pbmstream/pbmstream.toml:ro

  monitor:
    <<: *service
    command:
      [monitor, --from, "tcp://127.0.0.1:5556", --http, "127.0.0.1:8050", --out, /var/lib/pbmstream]
    volumes:
      - results:/var/lib/pbmstream

volumes:
  results:
  kernels:
