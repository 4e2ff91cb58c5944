# The plan for the servers in docker-compose.yml. A cutover rewrites app.ini, in this folder.
source: postgres://postgres:postgres@127.0.0.1:5441/app
target: postgres://postgres:postgres@127.0.0.1:5442/app
downtime:
  max: 1m
switch:
  pgbouncer:
    admin: postgres://postgres:postgres@127.0.0.1:6441/pgbouncer
    database: app
    file: app.ini
    # The target, as PgBouncer reaches it from its container.
    host: target
    port: 5432
rollback: true
