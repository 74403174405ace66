import type { DocumentTypeDecoration } from "@graphql-typed-document-node/core";
import { type DocumentNode, print } from "graphql";

export type Variables = Record<string, unknown>;

/** Text, a parsed document, or GraphQL Code Generator's `TypedDocumentNode` or `TypedDocumentString`. */
export type Document<Data, Vars> =
  | string
  // eslint-disable-next-line @typescript-eslint/no-wrapper-object-types -- TypedDocumentString extends String
  | ((DocumentNode | String) & DocumentTypeDecoration<Data, Vars>);

/** The variables can be left out only if the document requires none. */
export type Arguments<Vars, Options> =
  Record<string, never> extends Vars
    ? [variables?: Vars, options?: Options]
    : [variables: Vars, options?: Options];

export interface ExecuteOptions {
  /** Which of the document's operations to run. */
  operationName?: string;
}

const printed = new WeakMap<DocumentNode, string>();

export function toRequest<Data, Vars>(
  document: Document<Data, Vars>,
  variables: Vars | undefined,
  { operationName }: ExecuteOptions = {},
): object {
  if (typeof document === "string" || document instanceof String) {
    return { query: document.toString(), variables, operationName };
  }
  const query = printed.get(document) ?? print(document);
  printed.set(document, query);
  return { query, variables, operationName };
}
