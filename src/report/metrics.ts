import { once } from "node:events";
import { createServer } from "node:http";
import type { Gauge } from "prom-client";
import { asError, UsageError } from "../errors.js";
import { type Emit, PARTS } from "../events.js";
import { unchanged } from "../words.js";

/** Serves Prometheus metrics at `/metrics` for as long as the process lives. Returns what feeds them. */
export async function serveMetrics(host: string, port: number): Promise<Emit> {
  // Few commands need it, and every command would pay for loading it.
  const { Counter, Gauge, Registry } = await import("prom-client");
  const registry = new Registry();
  const about = (name: string, help: string, ...labelNames: string[]): ConstructorParameters<typeof Gauge>[0] => ({
    name: `rcdml_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const gauge = (name: string, help: string, ...labels: string[]): Gauge => new Gauge(about(name, help, ...labels));
  const counter = (name: string, help: string): InstanceType<typeof Counter> =>
    new Counter({ name: `rcdml_${name}`, help, registers: [registry] });

  const running = gauge("running", "1 for the part that is running.", "part");
  const took = gauge("part_duration_seconds", "How long each finished part took.", "part");
  const paused = gauge("paused", "1 while the copy is suspended.");
  const workers = gauge("workers", "The copy's workers.");
  const rows = gauge("copied_rows", "Rows copied so far.");
  const done = gauge("work_done", "Tables, indexes, copy_bytes and verify_bytes that are done.", "what");
  const planned = gauge("work_planned", "Tables, indexes, copy_bytes and verify_bytes in all.", "what");
  const lag = gauge("lag_bytes", "WAL that is not staged yet.");
  const retained = gauge("retained_wal_bytes", "WAL that the slot holds on the source.");
  const backends = gauge("busy_backends", "Busy backends, by wait event.", "side", "wait");
  const merged = counter("merged_changes_total", "Changes merged by this command.");
  const warnings = counter("warnings_total", "Warnings given by this command.");
  PARTS.forEach((part) => running.set({ part }, 0));

  const server = createServer((request, response) => {
    if (request.url?.split("?")[0] !== "/metrics") return void response.writeHead(404).end("See /metrics\n");
    void registry.metrics().then((text) => response.writeHead(200, { "content-type": registry.contentType }).end(text));
  });
  await once(server.listen(port, host), "listening").catch((error: unknown) => {
    throw new UsageError(
      "metrics",
      `Cannot serve metrics: ${asError(error).message}.`,
      unchanged("Choose another --metrics-port or --metrics-host."),
    );
  });

  return (event) => {
    if (event.type === "began" || event.type === "ended")
      running.set({ part: event.part }, Number(event.type === "began"));
    if (event.type === "ended") took.set({ part: event.part }, event.milliseconds / 1000);
    if (event.type === "merged") merged.inc(event.changes);
    if (event.type === "warning") warnings.inc();
    if (event.type !== "progress") return;
    const { copy, compare } = event;
    paused.set(Number(event.paused));
    workers.set(copy?.workers ?? 0);
    if (copy) rows.set(copy.rows);
    for (const [what, count] of Object.entries({
      tables: copy?.tables,
      indexes: copy?.indexes,
      copy_bytes: copy?.bytes,
      verify_bytes: compare,
    })) {
      if (!count) continue;
      done.set({ what }, count.done);
      planned.set({ what }, count.total);
    }
    lag.set(event.lag?.bytes ?? 0);
    retained.set(event.retainedBytes ?? 0);
    backends.reset();
    for (const [side, waits] of Object.entries(event.waits))
      for (const [wait, count] of Object.entries(waits)) backends.set({ side, wait }, count);
  };
}
