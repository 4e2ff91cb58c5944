/** Text that is markup already. Anything else that `markup` is given becomes plain text. */
export class Markup {
  constructor(readonly text: string) {}
}

type Piece = Markup | string | number | false | null | undefined | Piece[];

function render(piece: Piece): string {
  if (piece instanceof Markup) return piece.text;
  if (Array.isArray(piece)) return piece.map(render).join("");
  return String(piece === 0 ? 0 : piece || "")
    .replace(/[^\P{Cc}\n\t]|[\uFFFE\uFFFF]/gu, "\uFFFD")
    .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A template tag for HTML, SVG and XML. */
export function markup(strings: TemplateStringsArray, ...pieces: Piece[]): Markup {
  return new Markup(strings.map((text, index) => text + render(pieces[index])).join(""));
}

export type Cell = Markup | string | number;

/** The first row is the header. */
export function table([header = [], ...rows]: Cell[][]): Markup {
  const shown = (cell: Cell): Cell => (typeof cell === "number" ? cell.toLocaleString("en-US") : cell);
  return markup`<div class="scroll"><table>
    <thead><tr>${header.map((cell) => markup`<th>${cell}</th>`)}</tr></thead>
    <tbody>${rows.map((row) => markup`<tr>${row.map((cell) => markup`<td>${shown(cell)}</td>`)}</tr>\n`)}</tbody>
  </table></div>`;
}
