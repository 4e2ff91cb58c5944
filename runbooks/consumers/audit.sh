#!/bin/sh
# Keeps one pg_recvlogical on the database that RCDML_HOST, RCDML_PORT and RCDML_DATABASE name. It is safe to repeat.
set -e
exec 9> audit.lock
flock 9
database="$RCDML_HOST:$RCDML_PORT/$RCDML_DATABASE"
[ "$(cat audit.database 2> /dev/null)" != "$database" ] || exit 0
[ ! -f audit.pid ] || kill "$(cat audit.pid)" 2> /dev/null || true
pg_recvlogical -h "$RCDML_HOST" -p "$RCDML_PORT" -d "$RCDML_DATABASE" --slot "$RCDML_SLOT" \
  --start --fsync-interval 1 --status-interval 1 --file audit.log >> audit.errors 2>&1 9>&- &
echo $! > audit.pid
echo "$database" > audit.database
