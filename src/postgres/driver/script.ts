import pg from "pg";

export interface Statement {
  sql: string;
  /** Put before the server's message if this statement fails. */
  onError?: string;
  /** For the one `COPY … FROM STDIN` that it holds. */
  input?: Buffer[] | undefined;
  /** Makes it a single statement, whose parameters are in binary. Each is given in pieces, which are not copied. */
  parameters?: Buffer[][];
  /** Takes each row of its `COPY … TO STDOUT`. The bytes are good only until it returns. */
  output?: (row: Buffer) => void;
}

/** A no-op with a command tag that nothing else we send has, to tell how far a script got. */
const SEPARATOR = "\n;unlisten rcdml_separator;\n";
const LARGEST_MESSAGE = 1 << 20;

export function withinMessageLimit(bytes: Buffer): Buffer[] {
  return Array.from({ length: Math.ceil(bytes.length / LARGEST_MESSAGE) }, (_, index) =>
    bytes.subarray(index * LARGEST_MESSAGE, (index + 1) * LARGEST_MESSAGE),
  );
}

type Copying = pg.Connection & { sendCopyFromChunk(bytes: Buffer): void; endCopyFrom(): void };
type Done = (error: Error | null | undefined, results: pg.QueryResult | pg.QueryResult[]) => void;

/** What `pg.Query` has, and its types leave out. */
const Query = pg.Query as unknown as new (
  text: string,
  done: Done,
) => {
  submit(connection: pg.Connection): Error | null;
  handleCommandComplete(message: { text: string }, connection: Copying): void;
};

/**
 * Many statements as one query. The data of each COPY follows at once, with no wait for the server to ask for it: after
 * an error, the server throws such messages away.
 */
export class Script extends Query {
  private finished = 0;

  constructor(
    private readonly statements: Statement[],
    done: Done,
  ) {
    super(Script.textOf(statements), done);
  }

  /** A statement with parameters is a query by itself. */
  static intoQueries(statements: Statement[]): Statement[][] {
    const queries: Statement[][] = [];
    for (const statement of statements) {
      const last = queries.at(-1);
      if (last && !last[0]?.parameters && !statement.parameters) last.push(statement);
      else queries.push([statement]);
    }
    return queries;
  }

  static textOf(statements: Statement[]): string {
    return statements.map(({ sql }) => sql).join(SEPARATOR);
  }

  /** Cuts the results into those of each statement. */
  static byStatement(results: pg.QueryResult[]): pg.QueryResult[][] {
    const groups: pg.QueryResult[][] = [[]];
    for (const result of results) {
      if (result.command === "UNLISTEN") groups.push([]);
      else groups.at(-1)?.push(result);
    }
    return groups;
  }

  /** The whole text is parsed before any of it runs, so only its position tells where a syntax error is. */
  failed(position: number | undefined): Statement | undefined {
    let end = 0;
    return position
      ? this.statements.find(({ sql }) => position <= (end += [...sql].length + SEPARATOR.length))
      : this.statements[this.finished];
  }

  override submit(given: pg.Connection): Error | null {
    const connection = given as Copying;
    connection.stream.cork();
    const [first] = this.statements;
    const failure = first?.parameters ? sendBound(connection, first.sql, first.parameters) : super.submit(connection);
    for (const { input } of this.statements) {
      if (!input) continue;
      for (const bytes of input.flatMap(withinMessageLimit)) connection.sendCopyFromChunk(bytes);
      connection.endCopyFrom();
    }
    connection.stream.uncork();
    return failure;
  }

  override handleCommandComplete(message: { text: string }, connection: Copying): void {
    if (message.text === "UNLISTEN") this.finished++;
    super.handleCommandComplete(message, connection);
  }

  handleCopyData({ chunk }: { chunk: Buffer }): void {
    this.statements[this.finished]?.output?.(chunk);
  }

  handleCopyInResponse(): void {
    // Its data is on the way.
  }
}

/** `pg` would copy each parameter twice, into buffers that it never frees. */
function sendBound(connection: pg.Connection, text: string, parameters: Buffer[][]): null {
  const sizeOf = (pieces: Buffer[]): number => pieces.reduce((sum, { length }) => sum + length, 0);
  const integer = (value: number, bytes: number): Buffer => {
    const buffer = Buffer.allocUnsafe(bytes);
    buffer.writeUIntBE(value, 0, bytes);
    return buffer;
  };
  const body = [
    // No name for the portal or the statement, and one format for all.
    Buffer.from([0, 0, 0, 1, 0, 1]),
    integer(parameters.length, 2),
    ...parameters.flatMap((pieces) => [integer(sizeOf(pieces), 4), ...pieces]),
    integer(0, 2),
  ];
  connection.parse({ name: "", text, types: [] }, true);
  for (const bytes of [Buffer.from("B"), integer(4 + sizeOf(body), 4), ...body]) connection.stream.write(bytes);
  connection.describe({ type: "P", name: "" }, true);
  connection.execute({}, true);
  connection.sync();
  return null;
}
