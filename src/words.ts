/** A plain string is never looked into, so whatever a user, a script or a server wrote comes out as it went in. */
export type Text = string | Words;

/** What is settled only when the words are shown. */
type Slot =
  | { is: "either"; forward: string; back: Text }
  | { is: "command"; words: string[] }
  | { is: "unchanged" | "stop" | "the" };

/** What only the end of a command knows, and its failure has to be true of. */
export interface Voice {
  /** The file that `--plan` named. */
  plan?: string;
  /** Said in place of "Nothing was changed.", once something was. */
  changed?: string;
}

/** Our own sentences, with their slots still open. `say` makes them. */
export class Words {
  constructor(readonly pieces: (string | Slot)[]) {}

  toString(): string {
    return render(this);
  }

  toJSON(): string {
    return render(this);
  }
}

function piecesOf(text: Text): Words["pieces"] {
  return typeof text === "string" ? [text].filter(Boolean) : text.pieces;
}

export function say(literals: TemplateStringsArray, ...values: (Text | number)[]): Words {
  const texts = values.map((value) => (typeof value === "number" ? String(value) : value));
  return new Words(literals.flatMap((literal, index) => [...piecesOf(literal), ...piecesOf(texts[index] ?? "")]));
}

/** Leaves out what is empty. */
export function joined(texts: (Text | false | null | undefined)[], separator: string): Words {
  const said = texts.map((text) => piecesOf(text || "")).filter((pieces) => pieces.length > 0);
  return new Words(said.flatMap((pieces, index) => (index === 0 ? pieces : [...piecesOf(separator), ...pieces])));
}

/** What a move says, and what a rollback says in its place. */
export function either(forward: string, back: Text): Words {
  return new Words([{ is: "either", forward, back }]);
}

/** A rollback is the same migration reversed, so its source is the new database. For the operator, the two keep their names. */
export const SOURCE = either("source", "target");
export const TARGET = either("target", "source");
export const GO_LIVE = either("Go Live", "the switch back");

export function nameOf(server: "source" | "target" | "standby"): Text {
  return { source: SOURCE, target: TARGET, standby: server }[server];
}

/** For a step that has not done anything yet. It cannot know what the command did before it. */
export function unchanged(fix: Text): Words {
  return new Words([{ is: "unchanged" }, ...piecesOf(fix)]);
}

/** A full stop, unless what comes before has its own. */
export const STOP = new Words([{ is: "stop" }]);
/** For a clause that is mostly quoted after a colon, but may open a failure. */
export const THE = new Words([{ is: "the" }]);

/** One of our commands. Where it ends a line it is there to be pasted: it gets `--plan`, and is the `next`. */
export function rcdml(...words: string[]): Words {
  return new Words([{ is: "command", words }]);
}

/** A table's name stays one word in the shell, whatever it holds. */
export function shellWords(words: string[]): string {
  return words.map((word) => (/^[\w./:=@-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`)).join(" ");
}

/** What the operator reads and types in a rollback, in place of what the reversed migration says. */
export function turned(text: Text): Words {
  return new Words(
    piecesOf(text).flatMap((piece) => {
      if (typeof piece === "string") return piece;
      if (piece.is === "either") return piecesOf(piece.back);
      if (piece.is !== "command") return piece;
      const [verb = "", ...rest] = piece.words;
      return { is: "command", words: [IN_A_ROLLBACK[verb] ?? verb, ...rest] };
    }),
  );
}

const IN_A_ROLLBACK: Record<string, string> = {
  run: "rollback",
  cutover: "rollback",
  downtime: "rollback",
  "go-live": "rollback",
};

export function render(text: Text, voice?: Voice): string {
  const pieces = piecesOf(text);
  return pieces.reduce<string>((said, piece, index) => {
    if (typeof piece === "string") return said + piece;
    switch (piece.is) {
      case "either":
        return said + piece.forward;
      case "command":
        return said + typed(piece.words, endsLine(pieces, index) ? voice : undefined);
      case "unchanged":
        return voice?.changed === "" ? said : `${said}${voice?.changed ?? "Nothing was changed."} `;
      case "stop":
        return said.endsWith(".") ? said : `${said}.`;
      case "the":
        return said + (voice && said === "" ? "The" : "the");
    }
  }, "");
}

/** The first command that the text gives to be pasted. */
export function nextIn(text: Text, voice?: Voice): string | null {
  const [first] = piecesOf(text).flatMap((piece, index, pieces) =>
    typeof piece !== "string" && piece.is === "command" && endsLine(pieces, index) ? typed(piece.words, voice) : [],
  );
  return first ?? null;
}

function endsLine(pieces: Words["pieces"], index: number): boolean {
  const following = pieces[index + 1] ?? "\n";
  return typeof following === "string" && following.startsWith("\n");
}

function typed(words: string[], { plan }: Voice = {}): string {
  return shellWords(["rcdml", ...words, ...(plan === undefined ? [] : ["--plan", plan])]);
}
