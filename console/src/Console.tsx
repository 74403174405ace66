import { useEffect, useState } from "react";
import { fetchEndpoint, type Headers } from "./api.ts";
import { Editor } from "./Editor.tsx";
import { IdentityForm } from "./IdentityForm.tsx";
import { TransactionBar } from "./TransactionBar.tsx";
import { TransactionList } from "./TransactionList.tsx";
import { useTransaction } from "./useTransaction.ts";

export function Console() {
  const [name, setName] = useState("");
  const [headers, setHeaders] = useState<Headers>({});
  const transaction = useTransaction(headers);
  const { phase } = transaction.state;

  useEffect(() => {
    // The list of transactions says so if the endpoint cannot be reached.
    fetchEndpoint().then(
      (endpoint) => setName(endpoint.name),
      () => undefined,
    );
  }, []);

  useEffect(() => {
    if (phase !== "open") return;
    const askFirst = (event: Event) => event.preventDefault();
    addEventListener("beforeunload", askFirst);
    return () => removeEventListener("beforeunload", askFirst);
  }, [phase]);

  return (
    <>
      <header>
        <h1>
          graphql-tx <span>{name}</span>
        </h1>
        <IdentityForm disabled={phase !== "none"} onChange={setHeaders} />
      </header>
      <TransactionBar transaction={transaction} />
      <main>
        <Editor headers={headers} run={transaction.run} />
      </main>
      <TransactionList headers={headers} phase={phase} />
    </>
  );
}
