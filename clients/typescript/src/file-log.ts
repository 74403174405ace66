// One file for each transaction, whose name is its state. A decision is a rename, so of a coordinator and
// a recovery that race for the same file, in any processes, exactly one wins.
import { constants } from "node:fs";
import { mkdir, open, readdir, readFile, rename, rm } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import type { Decision, DecisionLog } from "./decision-log.ts";

/** In the order in which a file passes through them, so that looking at each in turn cannot miss it. */
const STATES = ["preparing", "commit", "rollback"] as const;
type State = (typeof STATES)[number];

/** The folder must outlive the process: in Kubernetes, put it on a persistent volume. */
export class FileDecisionLog implements DecisionLog {
  readonly #folder: string;

  constructor(folder: string) {
    this.#folder = resolve(folder);
  }

  /** A file's first line lists the participants. A commit adds a second, with their transaction ids. */
  async begin(id: string, participants: string[]): Promise<void> {
    const created = await mkdir(this.#folder, { recursive: true });
    for (let folder = this.#folder; created && folder !== dirname(created); folder = dirname(folder)) {
      await sync(dirname(folder));
    }
    await writeLine(this.#path(id, "draft"), "wx", participants);
    await rename(this.#path(id, "draft"), this.#path(id, "preparing"));
    await sync(this.#folder);
  }

  async decide(id: string, decision: Decision): Promise<Decision> {
    const undecided = this.#path(id, "preparing");
    const won = await unlessMissing(async () => {
      if (decision.outcome === "commit") {
        await writeLine(undecided, constants.O_WRONLY | constants.O_APPEND, decision.prepared);
      }
      await rename(undecided, this.#path(id, decision.outcome));
      return decision;
    });
    const prepared = won ? undefined : (await this.#read(id, "commit"))?.[1];
    // The loser syncs too: it must not act on a rename that a power cut could still undo.
    await sync(this.#folder);
    if (prepared === undefined) return won ?? { outcome: "rollback" };
    return { outcome: "commit", prepared: JSON.parse(prepared) as Record<string, string> };
  }

  async unfinished(): Promise<string[]> {
    const names = (await unlessMissing(() => readdir(this.#folder))) ?? [];
    return [
      ...new Set(names.flatMap((name) => /^([\w-]+)\.(?:preparing|commit|rollback)$/.exec(name)?.[1] ?? [])),
    ];
  }

  async participants(id: string): Promise<string[]> {
    for (const state of STATES) {
      const line = (await this.#read(id, state))?.[0];
      if (line !== undefined) return JSON.parse(line) as string[];
    }
    return [];
  }

  async forget(id: string): Promise<void> {
    await Promise.all(
      (["commit", "rollback"] as const).map((state) => rm(this.#path(id, state), { force: true })),
    );
  }

  async #read(id: string, state: State): Promise<string[] | undefined> {
    return (await unlessMissing(() => readFile(this.#path(id, state), "utf8")))?.split("\n");
  }

  #path(id: string, state: State | "draft"): string {
    if (!/^[\w-]+$/.test(id)) throw new TypeError(`${JSON.stringify(id)} is not a transaction's id`);
    return join(this.#folder, `${id}.${state}`);
  }
}

async function writeLine(path: string, flags: string | number, value: object): Promise<void> {
  const file = await open(path, flags);
  try {
    await file.writeFile(`${JSON.stringify(value)}\n`);
    await file.sync();
  } finally {
    await file.close();
  }
}

async function sync(folder: string): Promise<void> {
  // Windows cannot flush a folder.
  if (process.platform === "win32") return;
  const handle = await open(folder, "r");
  await handle.sync().finally(() => handle.close());
}

async function unlessMissing<T>(work: () => Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw error;
  }
}
