// The page's own transaction. Once it has failed it stays in place until the user ends it, so that a
// mutation meant for it can never run, and commit, on its own.
import { GraphQLTxError, type Isolation, type OpenTransaction, type Variables } from "@graphql-tx/client";
import { useCallback, useRef, useState } from "react";
import { client, fetchEndpoint, type Headers, messageOf, postGraphQL } from "./api.ts";

export interface Request {
  query: string;
  variables?: Variables;
  operationName?: string | null;
}

/** Times are those of `Date.now()`, which goes on while a laptop sleeps. */
export interface Open {
  phase: "open";
  operations: number;
  running: number;
  lastActive: number;
  idleTimeoutMs: number;
  endsAt: number;
}

export type State =
  | { phase: "none"; last?: "committed" | "aborted" }
  | { phase: "none"; last: "not-begun" | "not-committed" | "unknown"; message: string }
  | { phase: "beginning" | "ending" }
  | Open
  | { phase: "failed"; message: string };

export type TransactionControls = ReturnType<typeof useTransaction>;

export function useTransaction(headers: Headers) {
  const [state, setState] = useState<State>({ phase: "none" });
  const current = useRef<Promise<OpenTransaction>>(undefined);

  async function begin(isolation: Isolation, readOnly: boolean) {
    setState({ phase: "beginning" });
    // The deadlines are asked for each time, since the settings can change.
    const endpoint = fetchEndpoint();
    current.current = endpoint.then(() => client.begin({ headers, isolation, readOnly }));
    try {
      const { signal } = await current.current;
      const { idle_timeout_ms: idleTimeoutMs, max_duration_ms: maxDurationMs } = await endpoint;
      const now = Date.now();
      setState({
        phase: "open",
        operations: 0,
        running: 0,
        lastActive: now,
        idleTimeoutMs,
        endsAt: now + maxDurationMs,
      });
      signal.onabort = () =>
        setState(whileOpen(() => ({ phase: "failed", message: messageOf(signal.reason) })));
    } catch (error) {
      current.current = undefined;
      setState({ phase: "none", last: "not-begun", message: messageOf(error) });
    }
  }

  async function end(ending: "commit" | "abort") {
    setState({ phase: "ending" });
    try {
      await (await current.current)?.[ending]();
      setState({ phase: "none", last: ending === "commit" ? "committed" : "aborted" });
    } catch (error) {
      const unknown = error instanceof GraphQLTxError && error.code === "outcome-unknown";
      setState({ phase: "none", last: unknown ? "unknown" : "not-committed", message: messageOf(error) });
    }
    current.current = undefined;
  }

  const run = useCallback(
    async (request: Request): Promise<unknown> => {
      if (!current.current) {
        setState({ phase: "none" });
        return postGraphQL(request, headers);
      }
      try {
        const transaction = await current.current;
        setState(whileOpen((open) => ({ ...open, running: open.running + 1 })));
        const operationName = request.operationName ?? undefined;
        const data = await transaction.execute(request.query, request.variables, { operationName });
        const lastActive = Date.now();
        setState(
          whileOpen((open) => ({
            ...open,
            lastActive,
            running: open.running - 1,
            operations: open.operations + 1,
          })),
        );
        return { data };
      } catch (error) {
        const message = messageOf(error);
        setState(whileOpen(() => ({ phase: "failed", message })));
        return {
          errors: error instanceof GraphQLTxError && error.errors.length > 0 ? error.errors : [{ message }],
        };
      }
    },
    [headers],
  );

  return { state, begin, end, run };
}

function whileOpen(change: (open: Open) => State): (state: State) => State {
  return (state) => (state.phase === "open" ? change(state) : state);
}
