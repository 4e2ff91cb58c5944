# The plan that cutover.md runs with. Every key is described in docs/reference.md.
source: ${SOURCE_URL}
target: ${TARGET_URL}
schema: clone
jobs: 4
verify: checksums
downtime:
  # The longest freeze. Make it no longer than the application can bear.
  max: 2m
switch:
  # Write the file that your application reads, and restart it. docs/cutover.md has an example.
  command: |
    echo "DATABASE_URL=postgres://app@$RCDML_HOST:$RCDML_PORT/$RCDML_DATABASE" > database.env
