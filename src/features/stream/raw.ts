import type { PluginOptions } from "../../changes/slot-reader.js";
import { type Lsn, parseLsn } from "../../postgres/wal/lsn.js";
import type { Format } from "./formats.js";
import type { Lines } from "./lines.js";

/** How each known plugin's messages open a transaction, and close one. wal2json's format 1 has them only in chunks. */
const FRAMES: Record<string, { opens: RegExp; closes: RegExp }> = {
  pgoutput: { opens: /^[Bb]/, closes: /^[CP]/ },
  wal2json: { opens: /^\{"action":"B"|"change": ?\[\s*$/, closes: /^\{"action":"C"|^\s*\]\s*\}\s*$/ },
  test_decoding: { opens: /^BEGIN/, closes: /^(COMMIT|PREPARE TRANSACTION)/ },
};

/** Enough of a message for all that comes before its changes. */
const HEAD = 200;
const NEXT_LSN = /^(\{[^[]*?)(\t?"nextlsn": ?"([\dA-F/]+)",\n?)/;

/**
 * wal2json's format 1 sends a transaction as one message, under the position of its first change. Where it ends is told only
 * with an option, so that is asked for, and taken out of the output again.
 */
export function rawOptions(plugin: string, given: PluginOptions): PluginOptions {
  return plugin === "wal2json" && (given["format-version"] ?? "1") === "1" ? { "include-lsn": "1" } : {};
}

/** Each message and a newline. Messages of other plugins, or with no frame around them, each count as a whole. */
export function rawFormat(lines: Lines, plugin: string, given: PluginOptions, end: Lsn | undefined): Format {
  const frame = Object.hasOwn(FRAMES, plugin) ? FRAMES[plugin] : undefined;
  const tellsEnd = "include-lsn" in rawOptions(plugin, given);
  const showsEnd = "include-lsn" in given && !/^(0|f|n|off)/i.test(given["include-lsn"] ?? "");
  let [inside, over] = [false, false];
  return {
    write: (bytes, position) => {
      if (end !== undefined) {
        const lsn = parseLsn(position);
        if (over || lsn > end) return "beyond";
        over = lsn === end;
      }
      const head = bytes.toString("latin1", 0, HEAD);
      const [, before = "", field = "", next = position] = (tellsEnd && !inside && NEXT_LSN.exec(head)) || [];
      lines
        .add(bytes, 0, before.length)
        .add(bytes, before.length + (showsEnd ? 0 : field.length))
        .ascii("\n");
      if (frame) inside = inside ? !frame.closes.test(head) : frame.opens.test(head);
      return inside ? "inside" : parseLsn(next);
    },
  };
}
