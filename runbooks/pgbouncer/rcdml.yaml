# The plan that cutover.md, in this folder, runs with.
source: ${SOURCE_URL}
target: ${TARGET_URL}
downtime:
  # The longest that a client waits. Keep it below PgBouncer's query_wait_timeout, and the application's own timeouts.
  max: 30s
switch:
  pgbouncer:
    admin: ${PGBOUNCER_URL}
    database: shop
    file: ${PGBOUNCER_FILE}
rollback: true
