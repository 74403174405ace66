import { type SyntheticEvent, useRef, useState } from "react";
import type { Headers } from "./api.ts";

interface Props {
  /** A transaction keeps the identity that it began with. */
  disabled: boolean;
  onChange: (headers: Headers) => void;
}

/** What is typed here stays in this page's memory, and is never stored. */
export function IdentityForm({ disabled, onChange }: Props) {
  const [problem, setProblem] = useState("");
  const applied = useRef("{}");

  function apply(event: SyntheticEvent<HTMLFormElement>) {
    event.preventDefault();
    const headers: Headers = {};
    let unreadable = "";
    for (const [field, value] of new FormData(event.currentTarget) as Iterable<[string, string]>) {
      if (field !== "others") {
        if (value) headers[field] = value;
        continue;
      }
      for (const line of value.split("\n").filter((line) => line.trim())) {
        const [, name, text] = /^\s*([\w-]+)\s*:(.*)$/s.exec(line) ?? [];
        if (name && text !== undefined) headers[name.toLowerCase()] = text.trim();
        else unreadable = "Left out a line that is not “Name: value”.";
      }
    }
    setProblem(unreadable);
    if (JSON.stringify(headers) === applied.current) return;
    applied.current = JSON.stringify(headers);
    onChange(headers);
  }

  return (
    <form onBlur={apply} onSubmit={apply} autoComplete="off">
      <fieldset disabled={disabled}>
        {problem && <span role="alert">{problem}</span>}
        <label>
          Role <input name="x-hasura-role" placeholder="admin" size={10} spellCheck={false} />
        </label>
        <label>
          Headers{" "}
          <textarea name="others" placeholder="X-Hasura-User-Id: 1" rows={1} cols={28} spellCheck={false} />
        </label>
        <label>
          Admin secret <input name="x-hasura-admin-secret" type="password" size={14} />
        </label>
        <button hidden>Apply</button>
      </fieldset>
    </form>
  );
}
