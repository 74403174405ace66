import { useEffect, useMemo, useState } from "react";
import { abortTransaction, client, type Headers, type Listing, listTransactions, messageOf } from "./api.ts";
import { formatDuration } from "./duration.ts";
import type { State } from "./useTransaction.ts";

const REFRESH_MS = 1000;

interface Props {
  headers: Headers;
  /** Of the page's own transaction. A change refreshes the list at once, or it would contradict the bar. */
  phase: State["phase"];
}

export function TransactionList({ headers, phase }: Props) {
  // The list is an admin's, whichever role the editor is trying out.
  const admin = useMemo(() => ({ ...headers, "x-hasura-role": "admin" }), [headers]);
  const listing = useListing(admin, phase);
  const [problem, setProblem] = useState("");

  function action(label: string, question: string, act: () => Promise<void>) {
    const onClick = () => {
      if (!confirm(question)) return;
      setProblem("");
      act().catch((error: unknown) => setProblem(messageOf(error)));
    };
    return <button onClick={onClick}>{label}</button>;
  }

  if (typeof listing === "string")
    return (
      <footer>
        <p>{listing}</p>
      </footer>
    );
  const caution = "Do this only if its coordinator decided so, or is gone for good.";
  return (
    <footer>
      {problem && <p role="alert">{problem}</p>}
      <section aria-label="Open transactions">
        <h2>Open on this replica ({listing.open.length})</h2>
        <table hidden={listing.open.length === 0}>
          <Columns names={["Id", "Role", "Isolation", "Postgres pid", "Age", ""]} />
          <tbody>
            {listing.open.map(({ id, role, isolation, pid, age_ms }) => (
              <tr key={id}>
                <td>{id}</td>
                <td>{role}</td>
                <td>{isolation}</td>
                <td>{pid}</td>
                <td>{formatDuration(age_ms)}</td>
                <td>{action("Abort", `Abort ${id}?`, () => abortTransaction(id, admin))}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </section>
      <section aria-label="In-doubt transactions">
        <h2>In doubt ({listing.in_doubt.length})</h2>
        <table hidden={listing.in_doubt.length === 0}>
          <Columns names={["Id", "Role", "Age", ""]} />
          <tbody>
            {listing.in_doubt.map(({ id, role, age_ms }) => (
              <tr key={id}>
                <td>{id}</td>
                <td>{role}</td>
                <td>{formatDuration(age_ms)}</td>
                <td>
                  {action("Commit", `Commit ${id}? ${caution}`, () =>
                    client.commitPrepared(id, { headers: admin }),
                  )}
                  {action("Roll back", `Roll back ${id}? ${caution}`, () =>
                    client.rollbackPrepared(id, { headers: admin }),
                  )}
                </td>
              </tr>
            ))}
          </tbody>
        </table>
      </section>
    </footer>
  );
}

function Columns({ names }: { names: string[] }) {
  return (
    <thead>
      <tr>
        {names.map((name) => (
          <th key={name}>{name}</th>
        ))}
      </tr>
    </thead>
  );
}

/** The latest listing, or the reason why there is none. */
function useListing(headers: Headers, phase: State["phase"]): Listing | string {
  const [listing, setListing] = useState<Listing | string>("Loading the list of transactions…");
  useEffect(() => {
    let watching = true;
    let timer: ReturnType<typeof setTimeout>;
    const refresh = async () => {
      const refusal = (error: unknown) => `Transactions cannot be listed: ${messageOf(error)}`;
      const latest = document.hidden ? undefined : await listTransactions(headers).catch(refusal);
      if (!watching) return;
      if (latest) setListing(latest);
      // Each refusal counts in the endpoint's error metrics, so they are spaced out.
      timer = setTimeout(() => void refresh(), typeof latest === "string" ? 10 * REFRESH_MS : REFRESH_MS);
    };
    void refresh();
    return () => {
      watching = false;
      clearTimeout(timer);
    };
  }, [headers, phase]);
  return listing;
}
