# A GitHub Actions workflow that rehearses every night, and fails if the freeze would be too long.
# The tests run its rcdml commands. It has not been run under GitHub Actions.
# Put it in .github/workflows/ of the repository that holds rcdml.yaml and lists rcdml in its package.json.
name: rehearsal
on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:
# One source can be in one rehearsal at a time.
concurrency: rehearsal
permissions:
  contents: write

jobs:
  rehearse:
    # The runner must reach both servers, and have a pg_dump: see docs/preparing.md.
    runs-on: self-hosted
    env:
      SOURCE_URL: ${{ secrets.SOURCE_URL }}
      TARGET_URL: ${{ secrets.TARGET_URL }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: npm ci && echo "$PWD/node_modules/.bin" >> "$GITHUB_PATH"

      - name: Rehearse
        run: rcdml rehearse --max-downtime 10s --junit rehearsal/junit.xml --log-format text --json > rehearsal.json

      # A cancelled job is killed, and its slot would hold WAL on the source until the next night.
      - name: Remove a rehearsal that was cut short
        if: failure() || cancelled()
        run: rcdml abort --rehearsal --log-format text

      - name: Write the report and the runbook
        if: always()
        run: rcdml report --output rehearsal/report.html && rcdml rundoc --log-format text > rehearsal/cutover.md

      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: rehearsal
          path: rehearsal

      - name: Keep the timings
        run: |
          git add rcdml.history.jsonl
          git -c user.name=rehearsal -c user.email=rehearsal@invalid commit -m "Record a rehearsal"
          git push
