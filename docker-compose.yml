# Two servers and a PgBouncer to try rcdml on. The password is no secret, so all listen on loopback only.
# Not run by the tests.
#
#   docker compose up --wait
#   pgbench -i postgres://postgres:postgres@127.0.0.1:6441/app    # the application goes through PgBouncer
#   rcdml run --plan runbooks/compose/rcdml.yaml
x-server: &server # The target needs it only for the way back.
  command: [postgres, -c, wal_level=logical]
  environment:
    POSTGRES_PASSWORD: postgres
    POSTGRES_DB: app
  healthcheck:
    # Over TCP: while the image is still setting the database up, it answers on its socket only.
    test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres, --dbname=app]
    interval: 1s
    timeout: 3s
    retries: 60

services:
  source:
    <<: *server
    image: postgres:15
    ports: ["127.0.0.1:5441:5432"]
  target:
    <<: *server
    image: postgres:17
    ports: ["127.0.0.1:5442:5432"]
  pgbouncer:
    build:
      dockerfile_inline: |
        FROM debian:12-slim
        RUN apt-get update && apt-get install -y --no-install-recommends pgbouncer postgresql-client && rm -rf /var/lib/apt/lists/*
        USER postgres
    command: [/usr/sbin/pgbouncer, /etc/pgbouncer/pgbouncer.ini]
    # The folder, and not the file: rcdml puts a new file in the old one's place.
    volumes: ["./runbooks/compose:/etc/pgbouncer:ro"]
    ports: ["127.0.0.1:6441:6432"]
    depends_on:
      source: { condition: service_healthy }
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --port=6432]
      interval: 1s
      timeout: 3s
      retries: 60
