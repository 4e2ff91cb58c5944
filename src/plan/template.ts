/** Written beside the plan, for editors. */
export const SCHEMA_FILE = "rcdml.schema.json";

/** What `rcdml init` writes. As it stands it changes nothing: every value shown is the default or an example. */
export const PLAN_TEMPLATE = `# yaml-language-server: $schema=./${SCHEMA_FILE}
# The plan of one migration. Every key is optional, and \${NAME} is read from
# the environment.

# The two databases. --source and --target, or RCDML_SOURCE and RCDML_TARGET,
# take their place.
source: \${SOURCE_URL}
target: \${TARGET_URL}

# A physical standby of the source, from which the copy and verify read the
# rows.
# standby: \${STANDBY_URL}

# Names the slot and the publication. The default is the source database's name.
# name: shop

# Where the target's tables come from: clone (by pg_dump), existing, or { file:
# target.sql }.
# schema: clone

# When the source's schema changes in mid-move: follow it on the target, or
# stop.
# ddl: follow

# The zone of a timestamp that becomes a timestamptz on the target, or the other
# way round.
# timezone: Europe/Berlin

# Move the server's databases as one: all, or include and exclude as for tables.
# databases: all

# Move only one tenant's rows, into a live database with the same schema. rcdml
# check shows how each table is classed.
# tenant:
#   table: shop
#   keys: [42]
#   columns: { visit: shop_id }
#   shared: [country]

# Which tables move. The default is all of them.
# tables:
#   include: [public.*]
#   exclude: [public.audit_*]

# Unlogged tables: copy their rows, or leave them empty on the target.
# unlogged: copy

# What stays behind whole, such as a provider's own things.
# schemas:
#   exclude: [auth]
# extensions:
#   exclude: [aws_*]
# What a role owns or is granted goes to another on the target. A single name
# takes all that is owned.
# owners: { postgres: app }
# Whether grants move: keep or drop.
# grants: keep
# Functions, views, indexes and the like that you supply on the target, or do
# without.
# definitions:
#   skip: [public.all_of]
# Whether tables and indexes keep their tablespaces: keep or drop.
# tablespaces: keep
# The codes of blockers that you have dealt with.
# accept: [stored-transaction-ids]
# Commands that print a password, for tokens that expire.
# password:
#   source: ./token.sh old
#   target: ./token.sh new
# Reshape a table on the target, by SQL over its rows.
# transforms:
#   - from: public.match
#     to: public.person_match
#     select: select person1 as person, person2 as other, id as match_id from rows
#     dedupe: { by: [person, other], keep: match_id desc }

# Keep the snapshot as files, so that \`rcdml bulk-copy --reload\` can rebuild
# the target without reading the source.
# extract: /mnt/shared/shop

# How many chunks are copied, and how many indexes built, at once. It is also
# the most connections that a merge may use.
# jobs: 4

# What \`rcdml run\` compares before the freeze: checksums, or only counts.
verify: checksums

downtime:
  # If Go Live is not reached in this time, the source takes writes again by
  # itself.
  max: 5m

# The copy and verify take a new snapshot this often, so that the source can go
# on removing dead rows.
# snapshot:
#   max: 30m

# The copy and verify read the source no faster than this, and back off while
# the source answers more slowly than this.
# throttle:
#   rate: 200MB/s
#   latency: 10ms

# Where each step's end, failure or warning is sent.
# notify:
#   webhook: \${ALERT_URL}
#   command: mail -s rcdml dba@example.com

# Runs in this folder once the source is sealed, to point the application at the
# target.
# switch:
#   command: ./point-app-at-target.sh
# Or let PgBouncer hold its clients during the freeze, so that none sees an
# error. Give a list for several.
#   pgbouncer: { admin: "\${PGBOUNCER_URL}", database: shop, file: /etc/pgbouncer/shop.ini }
# Or let clients name both servers, with target_session_attrs=read-write.
#   hosts: true

# Run in this folder around the cutover, to stop and start workers that hold
# advisory locks or listen.
# hooks:
#   before-freeze: ./stop-workers.sh
#   before-switch: ./flush-caches.sh
#   after-switch: ./start-workers.sh
#   after-lift: ./start-workers.sh

# Hand the source's logical slots over to the target, with the publications.
# consumers:
#   - { slot: feed, subscriber: "\${REPORTS_URL}" }
#   - { slot: debezium, command: ./repoint.sh }

# A hook or switch.command is ended after this long. By default there is no
# limit.
# wait:
#   commands: 10m

# Capture the target's writes after Go Live, so that \`rcdml rollback\` can
# return to the source.
# rollback: true
`;
