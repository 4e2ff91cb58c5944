source: ${SOURCE_URL}
target: ${TARGET_URL}
rollback: true

consumers:
  - { slot: reports, subscriber: "${REPORTS_URL}" }
  - { slot: audit, command: sh audit.sh }
