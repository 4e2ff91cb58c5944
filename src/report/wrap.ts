/** A command that ends a line stays whole, so that it can be pasted. So does anything in quotes. */
const WORD = /(?<=: |^)rcdml [a-z](?:(?![.,;] | \().)*$|(?:(?<![\w)])(?:'[^']*'|"[^"]*")|\S)+/g;
/** What a line's later parts are indented past. */
const LEAD = /^ *(- |(warning|blocker|[Ff]ix): |[A-Z][\w ]{1,9}: {2,})?/;

/** Breaks lines between words. A word that is longer than the screen is left to the terminal. */
export function wrap(text: string, width: number, indent?: number): string {
  return text
    .split("\n")
    .map((line) => (line.length <= width || line.startsWith("Next: rcdml") ? line : wrapLine(line, width, indent)))
    .join("\n");
}

function wrapLine(line: string, width: number, indent = LEAD.exec(line)?.[0].length ?? 0): string {
  const lines: string[] = [];
  let [start, end, margin] = [0, 0, ""];
  for (const { 0: word, index } of line.matchAll(WORD)) {
    if (end > start + (margin ? 0 : indent) && margin.length + index + word.length - start > width) {
      lines.push(margin + line.slice(start, end));
      [start, margin] = [index, " ".repeat(indent)];
    }
    end = index + word.length;
  }
  return [...lines, margin + line.slice(start)].join("\n");
}

/** For a line that must stay one. */
export function clipped(line: string, width: number): string {
  return line.length <= width ? line : `${line.slice(0, width - 1).replace(/ \S*$/, " ")}…`;
}

/** How many of the screen's rows a text takes. */
export function heightOf(text: string, width: number): number {
  return wrap(text, width)
    .split("\n")
    .reduce((rows, line) => rows + Math.max(1, Math.ceil(line.length / width)), 0);
}
