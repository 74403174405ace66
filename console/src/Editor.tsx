import { useEditorContext } from "@graphiql/react";
import { GraphiQL, type GraphiQLProps } from "graphiql";
import { type RefObject, useCallback, useEffect, useRef } from "react";
import { type Headers, postGraphQL } from "./api.ts";
import { parseExactly } from "./numbers.ts";
import type { Request } from "./useTransaction.ts";

const WELCOME = `# Press Begin, and all that you run is one
# transaction until you Commit or Abort.
#
# The book on the left shows the schema.
# Ctrl-Space completes a name.
# Ctrl-Enter runs the operation.

{
  __typename
}
`;

interface Props {
  headers: Headers;
  run: (request: Request) => Promise<unknown>;
}

export function Editor({ headers, run }: Props) {
  const readVariables = useRef<() => string | undefined>(undefined);
  // A new fetcher makes GraphiQL load the schema again, as a new identity needs.
  const fetcher = useCallback(
    (request: Request) => {
      if (request.operationName === "IntrospectionQuery") return postGraphQL(request, headers);
      const text = request.variables && readVariables.current?.();
      return run(text ? { ...request, variables: parseExactly(text) as Request["variables"] } : request);
    },
    [headers, run],
  );
  return (
    <GraphiQL
      fetcher={fetcher as GraphiQLProps["fetcher"]}
      defaultQuery={WELCOME}
      isHeadersEditorEnabled={false}
      showPersistHeadersSettings={false}
      forcedTheme="system"
    >
      <GraphiQL.Logo>
        GraphiQL
        <VariablesPane reader={readVariables} />
      </GraphiQL.Logo>
    </GraphiQL>
  );
}

/** Hands out the text of the variables, since GraphiQL's own reading of it rounds big numbers. */
function VariablesPane({ reader }: { reader: RefObject<(() => string | undefined) | undefined> }) {
  const { variableEditor } = useEditorContext({ nonNull: true });
  useEffect(() => {
    reader.current = () => variableEditor?.getValue();
  }, [reader, variableEditor]);
  return null;
}
