import assert from "node:assert/strict";
import { on, once } from "node:events";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { createDatabase, startSidecar } from "@graphql-tx/compatibility";
import protobuf from "protobufjs";
import WebSocket from "ws";

/** The messages as the original protocol has them, without our added field. */
const original = new protobuf.Root().loadSync("google/protobuf/struct.proto").addJSON({
  Request: {
    fields: {
      query: { id: 1, type: "string" },
      variableValues: { id: 2, type: "google.protobuf.Value" },
      operationName: { id: 3, type: "string" },
      subscribe: { id: 4, type: "bool" },
    },
  },
  Result: {
    oneofs: { dataOrError: { oneof: ["data", "error"] } },
    fields: {
      data: { id: 1, type: "google.protobuf.Value" },
      error: { id: 2, type: "google.protobuf.Value" },
    },
  },
});
const shipped = protobuf.loadSync(
  fileURLToPath(new URL("../../../sidecar/proto/graph.proto", import.meta.url)),
);

/** A google.protobuf.Value as a plain object. */
interface Value {
  nullValue?: number;
  numberValue?: number;
  stringValue?: string;
  boolValue?: boolean;
  listValue?: { values?: Value[] };
  structValue?: { fields?: Record<string, Value> };
}

function mapValues<From, To>(object: Record<string, From>, change: (value: From) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]));
}

function toValue(json: unknown): Value {
  if (typeof json === "number") return { numberValue: json };
  if (typeof json === "string") return { stringValue: json };
  if (typeof json === "boolean") return { boolValue: json };
  if (Array.isArray(json)) return { listValue: { values: json.map(toValue) } };
  return json ? { structValue: { fields: mapValues({ ...json }, toValue) } } : { nullValue: 0 };
}

function fromValue(value: Value): unknown {
  if (value.listValue) return (value.listValue.values ?? []).map(fromValue);
  if (value.structValue) return mapValues(value.structValue.fields ?? {}, fromValue);
  return value.numberValue ?? value.stringValue ?? value.boolValue ?? null;
}

async function start(messages: protobuf.Namespace) {
  const sidecar = await startSidecar(await createDatabase("select"), {
    config: { collections: { enabled: true } },
  });
  const [Request, Result] = [messages.lookupType("Request"), messages.lookupType("Result")];

  /** Yields each result until the server closes the socket. */
  return async function* (query: string, variables: object = {}, rest: object = {}) {
    const socket = new WebSocket(`${sidecar.origin.replace("http", "ws")}/v1/graph`, "graph-protocol");
    await once(socket, "open");
    socket.send(Request.encode({ query, variableValues: toValue(variables), ...rest }).finish());
    try {
      for await (const [bytes] of on(socket, "message", { close: ["close"] })) {
        const result = Result.toObject(Result.decode(bytes as Buffer));
        yield mapValues(result, (value: Value | string) =>
          typeof value === "string" ? value : fromValue(value),
        );
      }
    } finally {
      socket.close();
    }
  };
}

async function all<T>(results: AsyncIterable<T>): Promise<T[]> {
  const list = [];
  for await (const result of results) list.push(result);
  return list;
}

test("protobufjs, with the original messages, runs every operation and subscribes", async (context) => {
  const ask = await start(original);
  const read = `query ($filter: JSON) { read(input: {collection: "todo", filter: $filter}) { id title } }`;
  const open = ask(read, { filter: { done: { eq: false } } }, { subscribe: true });
  context.after(() => open.return());
  assert.deepEqual((await open.next()).value, { data: { read: [] } });

  const todo = { id: 1, title: "", done: false, due: null, price: 0.1, tags: [[], { "": 0 }] };
  const steps: [string, unknown, object, object[]][] = [
    [
      `create(input: {collection: "todo", values: $v})`,
      [todo],
      [{ ...todo, _id: 1 }],
      [{ id: 1, title: "" }],
    ],
    [
      `update(input: {collection: "todo", values: $v}) { id }`,
      [{ id: 1, done: false }],
      [{ id: 1 }],
      [{ id: 1 }],
    ],
    [
      `updateQuery(input: {collection: "todo", filter: {id: {eq: 1}}, value: $v}) { done title }`,
      { title: "größe" },
      [{ done: false, title: "größe" }],
      [{ id: 1, title: "größe" }],
    ],
    [`delete(input: {collection: "todo", ids: $v})`, [1], ["1"], []],
  ];
  for (const [field, v, it, stillOpen] of steps) {
    assert.deepEqual(await all(ask(`mutation ($v: JSON) { it: ${field} }`, { v })), [{ data: { it } }]);
    assert.deepEqual((await open.next()).value, { data: { read: stillOpen } });
  }
  assert.match(
    JSON.stringify(await all(ask(read, { filter: { done: 5 } }))),
    /^\[\{"error":.*validation-failed/,
  );
});

test("the shipped graph.proto reads the operation's name", async () => {
  const ask = await start(shipped);
  const document = `query One { read(input: {collection: "a"}) } query Two { __typename }`;
  assert.deepEqual(await all(ask(document, {}, { operationName: "One" })), [
    { data: { read: [] }, operationName: "One" },
  ]);
});
