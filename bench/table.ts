/** Figures by name, one for each run. */
export class Figures {
  private readonly runs = new Map<string, number[]>();

  add(name: string, value: number) {
    this.runs.set(name, [...(this.runs.get(name) ?? []), value]);
  }

  median(name: string) {
    const sorted = (this.runs.get(name) ?? []).toSorted((a, b) => a - b);
    return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
  }

  /** The median, with the least and the greatest. */
  spread(name: string, digits = 1) {
    const values = this.runs.get(name) ?? [];
    return `${number(this.median(name), digits)} (${number(Math.min(...values), digits)}–${number(Math.max(...values), digits)})`;
  }

  ratio(name: string, to: string) {
    return `${number(this.median(name) / this.median(to), 2)}×`;
  }
}

export function number(value: number, digits = 0) {
  return value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export function printTable(title: string, header: string[], rows: string[][]) {
  const lines = [header, header.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`);
  process.stdout.write(`\n${title}\n\n${lines.join("\n")}\n`);
}
