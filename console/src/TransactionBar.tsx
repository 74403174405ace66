import type { Isolation } from "@graphql-tx/client";
import { useEffect, useState } from "react";
import { formatDuration } from "./duration.ts";
import type { Open, State, TransactionControls } from "./useTransaction.ts";

const ISOLATIONS: Isolation[] = ["read-committed", "repeatable-read", "serializable"];
const NEARLY_OVER_MS = 10_000;
const ON_ITS_OWN = "Each operation commits by itself until you press Begin.";

export function TransactionBar({ transaction: { state, begin, end } }: { transaction: TransactionControls }) {
  const [isolation, setIsolation] = useState<Isolation>("read-committed");
  const [readOnly, setReadOnly] = useState(false);
  const { tone, title, detail } = describe(state);
  return (
    <section className={`bar ${tone}`} aria-label="Transaction">
      <fieldset disabled={state.phase !== "none"}>
        <select
          aria-label="Isolation"
          value={isolation}
          onChange={(event) => setIsolation(event.target.value as Isolation)}
        >
          {ISOLATIONS.map((level) => (
            <option key={level}>{level}</option>
          ))}
        </select>
        <label>
          <input type="checkbox" checked={readOnly} onChange={(event) => setReadOnly(event.target.checked)} />
          Read only
        </label>
        <button className="begin" onClick={() => void begin(isolation, readOnly)}>
          Begin
        </button>
      </fieldset>
      <button className="commit" disabled={state.phase !== "open"} onClick={() => void end("commit")}>
        Commit
      </button>
      <button
        className="abort"
        disabled={state.phase !== "open" && state.phase !== "failed"}
        onClick={() => void end("abort")}
      >
        Abort
      </button>
      <p role="status">
        <strong>{title}</strong> {detail}
      </p>
      {state.phase === "open" && <TimeLeft open={state} />}
    </section>
  );
}

function describe(state: State): { tone: string; title: string; detail?: string } {
  switch (state.phase) {
    case "beginning":
      return { tone: "open", title: "Beginning" };
    case "ending":
      return { tone: "open", title: "Ending" };
    case "open": {
      const count = `${state.operations} ${state.operations === 1 ? "operation" : "operations"}`;
      return { tone: "open", title: "Open", detail: `${count} so far. Nothing is saved until you commit.` };
    }
    case "failed":
      return {
        tone: "failed",
        title: "Failed",
        detail: `Nothing was saved: ${state.message}. Press Abort to go on.`,
      };
  }
  switch (state.last) {
    case "committed":
      return { tone: "committed", title: "Committed", detail: ON_ITS_OWN };
    case "aborted":
      return { tone: "none", title: "Aborted", detail: `Nothing was saved. ${ON_ITS_OWN}` };
    case "not-begun":
      return { tone: "failed", title: "Could not begin", detail: `${state.message}. ${ON_ITS_OWN}` };
    case "not-committed":
      return { tone: "failed", title: "Not committed", detail: `${state.message}. ${ON_ITS_OWN}` };
    case "unknown":
      return {
        tone: "failed",
        title: "Outcome unknown",
        detail: `Check the data: ${state.message}. ${ON_ITS_OWN}`,
      };
    case undefined:
      return { tone: "none", title: "No transaction", detail: ON_ITS_OWN };
  }
}

function TimeLeft({ open }: { open: Open }) {
  const [tick, setTick] = useState(Date.now);
  useEffect(() => {
    const timer = setInterval(() => setTick(Date.now()), 250);
    return () => clearInterval(timer);
  }, []);
  const now = Math.max(tick, open.lastActive);
  const total = open.endsAt - now;
  const idle = Math.min(total, open.idleTimeoutMs - (open.running > 0 ? 0 : now - open.lastActive));
  return (
    <p role="timer" className={idle < NEARLY_OVER_MS ? "nearly-over" : undefined}>
      <b>{formatDuration(idle)}</b> left if idle · <b>{formatDuration(total)}</b> in all
    </p>
  );
}
