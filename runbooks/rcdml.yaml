# The plan that cutover.md runs with. Every key is described in docs/reference.md.
source: ${SOURCE_URL}
target: ${TARGET_URL}
schema: clone
jobs: 4
verify: checksums
downtime:
  # Long enough to paste the three commands of the cutover, and no longer than the application can bear.
  max: 2m
switch:
  # Replace this with whatever points the application at the target.
  command: echo "Point the application at $RCDML_HOST:$RCDML_PORT/$RCDML_DATABASE"
