/** A plain string is never looked into, so whatever a user, a script or a server wrote comes out as it went in. */
export type Text = string | Words;

/** What a caller may know, and whoever makes the words does not. */
export type Case = "rollback" | "partly merged";

type Choice = { is: "either"; when: Case; usual: Text; other: Text };
type Piece = string | { is: "command"; words: string[]; isLastResort?: true } | { is: "unchanged" | "stop" | "the" };

/** What only the end of a command knows, and its failure has to be true of. */
export interface Voice {
  /** What `--plan` and `--name` were given. */
  plan?: string;
  name?: string;
  /** Said in place of "Nothing was changed.", once something was. */
  changed?: string;
}

/** Our own sentences, with slots that are filled only when they are shown. `say` makes them. */
export class Words {
  constructor(readonly pieces: (Piece | Choice)[]) {}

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
export function joined(texts: (Text | false | null | undefined)[], separator = "\n"): Words {
  const said = texts.map((text) => piecesOf(text || "")).filter((pieces) => pieces.length > 0);
  return new Words(said.flatMap((pieces, index) => (index === 0 ? pieces : [...piecesOf(separator), ...pieces])));
}

/** Its later lines start after this margin. */
export function indented(text: Text, margin: string): Words {
  return new Words(
    piecesOf(text).map((piece) => (typeof piece === "string" ? piece.replaceAll("\n", `\n${margin}`) : piece)),
  );
}

export function either(usual: Text, other: Text, when: Case = "rollback"): Words {
  return new Words([{ is: "either", when, usual, other }]);
}

/** The words as they are in that case. By default, what the operator reads and types in a rollback. */
export function turned(text: Text, when: Case = "rollback"): Words {
  const turn = (piece: Piece | Choice): Words["pieces"] =>
    isChoice(piece) && piece.when === when ? piecesOf(piece.other) : [piece];
  return new Words(piecesOf(text).flatMap(turn));
}

/** A rollback is the same migration reversed, so its source is the new database. For the operator, the two keep their names. */
export const SOURCE = either("source", "target");
export const TARGET = either("target", "source");
export const GO_LIVE = either("Go Live", "the switch back");

export function nameOf(server: "source" | "target" | "standby" | "subscriber"): Text {
  return { source: SOURCE, target: TARGET, standby: server, subscriber: server }[server];
}

/** For a step that has not done anything yet. It cannot know what the command did before it. */
export function unchanged(fix: Text): Words {
  return new Words([{ is: "unchanged" }, ...piecesOf(fix)]);
}

/** With a full stop, unless it has its own. */
export function sentence(text: Text): Words {
  return new Words([...piecesOf(text), { is: "stop" }]);
}

/** For a clause that is mostly quoted after a colon, but may open a failure. */
export const THE = new Words([{ is: "the" }]);

/** One of our commands. Where it ends a line it is there to be pasted, and gets `--plan`. */
export function rcdml(verb: string, ...rest: string[]): Words {
  const command = (first: string): Words => new Words([{ is: "command", words: [first, ...rest] }]);
  const cutsOver = ["run", "cutover", "downtime", "go-live"].includes(verb);
  return cutsOver ? either(command(verb), command("rollback")) : command(verb);
}

/** A command that gives something up, for the operator to choose. A script never gets it as its `next`. */
export function lastResort(...words: string[]): Words {
  return new Words([{ is: "command", words, isLastResort: true }]);
}

/** A table's name stays one word in the shell, whatever it holds. */
export function shellWords(words: string[]): string {
  return words.map((word) => (/^[\w./:=@-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`)).join(" ");
}

export function render(text: Text, voice?: Voice): string {
  return settled(text).reduce<string>((said, piece, index, pieces) => {
    if (typeof piece === "string") return said + piece;
    switch (piece.is) {
      case "command": {
        const following = pieces[index + 1] ?? "\n";
        const endsLine = typeof following === "string" && following.startsWith("\n");
        const plan = endsLine && voice?.plan !== undefined ? ["--plan", voice.plan] : [];
        // Without it, the command might be about another migration.
        const name = voice?.name === undefined ? [] : ["--name", voice.name];
        return said + shellWords(["rcdml", ...piece.words, ...plan, ...name]);
      }
      case "unchanged":
        return voice?.changed === "" ? said : `${said}${voice?.changed ?? "Nothing was changed."} `;
      case "stop":
        return said.endsWith(".") ? said : `${said}.`;
      case "the":
        return said + (voice && said === "" ? "The" : "the");
    }
  }, "");
}

/** The first command that the text gives. */
export function commandIn(text: Text): string | null {
  const first = settled(text).find(
    (piece) => typeof piece !== "string" && piece.is === "command" && !piece.isLastResort,
  );
  return first ? render(new Words([first])) : null;
}

function settled(text: Text): Piece[] {
  return piecesOf(text).flatMap((piece) => (isChoice(piece) ? settled(piece.usual) : piece));
}

function isChoice(piece: Piece | Choice): piece is Choice {
  return typeof piece !== "string" && piece.is === "either";
}
