import { type FileHandle, open, readdir, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { asError, Failure, refusal } from "../../errors.js";
import type { Emit } from "../../events.js";
import { formatLsn, type Lsn, parseLsn } from "../../postgres/wal/lsn.js";
import { type Bookmark, bookmarkPath, checksumBefore, identityOf, readBookmark, saveBookmark } from "./bookmark.js";
import type { Sink, SlotPlace } from "./sink.js";

const NEWLINE = Buffer.from("\n");

/**
 * A file that gets each change once. After a kill it has more than its bookmark knows of, and the slot gives that again.
 * So new bytes are first compared with those that are there, and the file is cut only where they differ. Whoever is
 * following the file thus sees nothing twice, and a line that was cut short is finished.
 */
export class FileSink implements Sink {
  dirty = false;
  private handle!: FileHandle;
  private place!: SlotPlace;
  /** The file's size, and how much of it has been given or compared. */
  private size = 0;
  private at = 0;
  private marked = { position: 0n, offset: 0 };
  private saved = "";
  private reopening = false;

  constructor(
    private readonly path: string,
    private readonly durable: boolean,
    private readonly emit: Emit,
  ) {}

  /** Goes on in whatever file then has the name, from the next mark on. */
  reopen(): void {
    this.reopening = true;
  }

  open(place: SlotPlace): Promise<Lsn> {
    return this.guarded(async () => {
      const bookmark = await readBookmark(this.path);
      if (bookmark) this.requireSameSlot(bookmark, place);
      this.place = place;
      const kept = bookmark ? parseLsn(bookmark.position) : 0n;
      this.marked.position = kept > place.from ? kept : place.from;
      if (bookmark && !bookmark.closed && kept >= place.from && (await this.resume(bookmark))) return kept;

      const said =
        bookmark && kept < place.from
          ? `${this.path} ends at ${bookmark.position}, and goes on from ${formatLsn(place.from)} without what lies between.`
          : bookmark?.closed === false &&
            `The file that was ${this.path} is gone or altered. It may have had some of the changes from ${bookmark.position} on, which come again.`;
      if (said) this.emit({ type: "warning", code: "file", message: said });
      await this.append();
      return this.marked.position;
    });
  }

  write(bytes: Buffer): Promise<void> {
    return this.guarded(async () => {
      this.dirty = true;
      const known = Math.min(bytes.length, this.size - this.at);
      if (known > 0) {
        const { buffer } = await this.handle.read(Buffer.alloc(known), 0, known, this.at);
        if (buffer.equals(bytes.subarray(0, known))) [bytes, this.at] = [bytes.subarray(known), this.at + known];
        else await this.handle.truncate((this.size = this.at));
      }
      await this.handle.appendFile(bytes);
      this.at += bytes.length;
      this.size += bytes.length;
    });
  }

  async mark(position: Lsn): Promise<void> {
    this.marked = { position, offset: this.at };
    if (!this.reopening || this.at < this.size) return;
    await this.close();
    await this.guarded(() => this.append());
  }

  sync(): Promise<Lsn> {
    return this.guarded(() => this.save(false));
  }

  close(): Promise<Lsn> {
    return this.guarded(() => this.save(this.marked.offset === this.size).finally(() => this.handle.close()));
  }

  private requireSameSlot({ slot, source, position }: Bookmark, place: SlotPlace): void {
    const problem =
      slot !== place.slot
        ? `the slot ${slot}`
        : source !== place.source
          ? "another database"
          : parseLsn(position) > place.logEnd && `up to ${position}, which the source's log has not reached`;
    if (!problem) return;
    throw refusal(
      "file",
      `${this.path} holds the changes of ${problem}.`,
      `Give another --file, or remove ${bookmarkPath(this.path)} to add to this one.`,
    );
  }

  /** Takes up the file that the bookmark is of. If that was renamed, it is finished before the name is opened again. */
  private async resume({ file, offset, checksum }: Bookmark): Promise<boolean> {
    const identify = (path: string): Promise<string | undefined> =>
      stat(path, { bigint: true }).then(identityOf, () => undefined);
    const present = await identify(this.path);
    const others = present === file || file.endsWith("/0") ? [] : await readdir(dirname(this.path));
    let found = present === file ? this.path : undefined;
    for (const name of others)
      if (!found && (await identify(join(dirname(this.path), name))) === file) found = join(dirname(this.path), name);
    // A copy of the file is known by its checksum alone.
    found ??= present !== undefined && offset > 0 ? this.path : undefined;
    if (!found) return false;

    await this.use(found);
    if ((await checksumBefore(this.handle, offset)) !== checksum) {
      await this.handle.close();
      return false;
    }
    this.marked.offset = this.at = offset;
    this.reopening = found !== this.path;
    return true;
  }

  /** Goes on at the end of the file that has the name now, whatever it holds. */
  private async append(): Promise<void> {
    this.reopening = false;
    await this.use(this.path);
    const { buffer } = await this.handle.read(Buffer.from(NEWLINE), 0, 1, Math.max(0, this.size - 1));
    if (!buffer.equals(NEWLINE)) await this.write(NEWLINE);
    this.marked.offset = this.size;
    await this.save(false);
  }

  private async use(path: string): Promise<void> {
    this.handle = await open(path, "a+", 0o600);
    this.at = this.size = (await this.handle.stat()).size;
    this.saved = "";
  }

  private async save(closed: boolean): Promise<Lsn> {
    const { position, offset } = this.marked;
    const stats = await this.handle.stat({ bigint: true });
    if (stats.size !== BigInt(this.size))
      throw new Failure(
        "file",
        `Something else has written to ${this.path}, or has cut it short.`,
        "To rotate it, rename it and send SIGHUP. To go on, run the same command again.",
      );
    if (this.dirty && this.durable) await this.handle.datasync();
    this.dirty = false;
    const state = `${position} ${offset} ${closed}`;
    if (state === this.saved) return position;
    const { slot, source } = this.place;
    const [file, checksum] = [identityOf(stats), await checksumBefore(this.handle, offset)];
    const bookmark = { slot, source, position: formatLsn(position), offset, file, checksum, closed };
    await saveBookmark(this.path, bookmark, this.durable);
    this.saved = state;
    return position;
  }

  private async guarded<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work();
    } catch (error) {
      if (error instanceof Failure || !(error instanceof Error && "syscall" in error)) throw error;
      throw new Failure(
        "file",
        `Cannot write ${this.path}: ${asError(error).message}.`,
        "Nothing is lost. Fix that, then run the same command again.",
        { cause: error },
      );
    }
  }
}
