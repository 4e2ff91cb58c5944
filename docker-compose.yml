# Two servers to try rcdml on. The password is no secret, so both listen on loopback only.
#
#   docker compose up --wait
#   export RCDML_SOURCE=postgres://postgres:postgres@127.0.0.1:5441/app
#   export RCDML_TARGET=postgres://postgres:postgres@127.0.0.1:5442/app
x-server: &server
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
    command: [postgres, -c, wal_level=logical]
    ports: ["127.0.0.1:5441:5432"]
  target:
    <<: *server
    image: postgres:17
    ports: ["127.0.0.1:5442:5432"]
