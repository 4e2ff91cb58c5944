import { createInterface } from "node:readline/promises";
import { Declined, Interruption, refusal } from "../errors.js";
import type { Consent } from "../library/session.js";
import { type Address, describeAddress } from "../postgres/connect/address.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import type { Log } from "../report/log.js";
import { printable } from "../report/text.js";
import { wrap } from "../report/wrap.js";
import { render, say, type Text } from "../words.js";

/** What is asked before a freeze or a removal. Each question names both databases. */
export class Questions implements Consent {
  private answer: Promise<void> | undefined;

  constructor(
    private readonly addresses: Record<Side, Address>,
    private readonly terminal: { options: { yes?: boolean }; log: Log; signal: AbortSignal },
  ) {}

  /** Asks once, however often it is called, and throws unless the answer is yes. */
  readonly confirm = (question: Text): Promise<void> => (this.answer ??= this.ask(question));

  /** Refuses now if a question would go unanswered later. */
  readonly requireAnswerable = (question: Text): void => {
    if (this.terminal.options.yes || hasTerminal()) return;
    throw refusal(
      "unconfirmed",
      say`There is no terminal on which to ask: ${question}\n${this.databases}`,
      `To say yes, add --yes.`,
    );
  };

  readonly offer = async (question: string): Promise<boolean> =>
    !this.terminal.options.yes && hasTerminal() && this.prompt(question);

  private get databases(): string {
    const { source, target } = this.addresses;
    return `  source: ${describeAddress(source)}${target === source ? "" : `\n  target: ${describeAddress(target)}`}`;
  }

  private async ask(question: Text): Promise<void> {
    this.requireAnswerable(question);
    if (this.terminal.options.yes || (await this.prompt(render(question)))) return;
    throw new Declined(
      "declined",
      "The answer was no, so nothing more was done. If you change your mind, run the same command again.",
    );
  }

  private async prompt(question: string): Promise<boolean> {
    const { log, signal } = this.terminal;
    log.settle();
    const lines = wrap(printable(`${this.databases}\n${question}`), (process.stderr.columns || 80) - 11).split("\n");
    const last = lines.pop();
    process.stderr.write(`${lines.join("\n")}\n`);
    const prompt = createInterface({ input: process.stdin, output: process.stderr });
    try {
      const answer = await prompt.question(`${last} [y/N] `, { signal }).catch(() => {
        process.stderr.write("\n");
        throw new Interruption(
          "interrupted",
          "Stopped before the question was answered. To go on, run the same command again.",
        );
      });
      return /^y(es)?$/i.test(answer.trim());
    } finally {
      prompt.close();
    }
  }
}

function hasTerminal(): boolean {
  return process.stdin.isTTY && process.stderr.isTTY;
}
