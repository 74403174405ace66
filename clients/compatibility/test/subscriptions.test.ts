import assert from "node:assert/strict";
import { test } from "node:test";
import { ApolloClient, gql, InMemoryCache } from "@apollo/client";
import { GraphQLWsLink } from "@apollo/client/link/subscriptions";
import { createDatabase, eventually, startSidecar } from "@graphql-tx/compatibility";
import { parse } from "graphql";
import { createClient } from "graphql-ws";
import { SubscriptionClient } from "subscriptions-transport-ws";
import WebSocket from "ws";

const BODIES = "subscription { note(order_by: {id: asc}) { body } }";
const ADD = "mutation ($id: Int!, $body: String) { insert_note_one(object: {id: $id, body: $body}) { id } }";
const connectionParams = { headers: { "X-Hasura-Admin-Secret": "secret" } };

async function start() {
  const database = await createDatabase("create table note (id int primary key, body text)");
  const sidecar = await startSidecar(database, { flags: ["--admin-secret", "secret"] });
  return { database, sidecar, url: sidecar.url.replace("http", "ws") };
}

function bodies(...texts: string[]) {
  return { data: { note: texts.map((body) => ({ body })) } };
}

/** An observer, and a way to wait for what it is told. */
function recorder() {
  const events: unknown[] = [];
  const record = (event: unknown) => void events.push(event);
  return {
    observer: {
      next: record,
      error: (error: unknown) => record({ error }),
      complete: () => record("complete"),
    },
    take: () => eventually("the next event", () => events.shift()),
  };
}

test("graphql-ws subscribes, mutates and hears of errors", async (context) => {
  const { database, url } = await start();
  const client = createClient({ url, webSocketImpl: WebSocket, connectionParams });
  context.after(() => client.dispose());

  const notes = client.iterate({ query: BODIES });
  assert.deepEqual((await notes.next()).value, bodies());
  const added = [];
  for await (const result of client.iterate({ query: ADD, variables: { id: 1, body: "one" } }))
    added.push(result);
  assert.deepEqual(added, [{ data: { insert_note_one: { id: 1 } } }]);
  assert.deepEqual((await notes.next()).value, bodies("one"));

  await assert.rejects(client.iterate({ query: "subscription { nothing }" }).next(), (errors) =>
    JSON.stringify(errors).includes("validation-failed"),
  );
  await database.sql("insert into note values (2, 'two')");
  assert.deepEqual((await notes.next()).value, bodies("one", "two"));

  const stranger = createClient({ url, webSocketImpl: WebSocket, retryAttempts: 0 });
  await assert.rejects(stranger.iterate({ query: BODIES }).next(), { code: 4403 });
});

test("graphql-ws takes its subscription to the next sidecar after a shutdown", async (context) => {
  const { database, sidecar, url } = await start();
  const successor = await startSidecar(database);
  const urls = [url, successor.url.replace("http", "ws")];
  const client = createClient({ url: () => urls.shift() ?? "", webSocketImpl: WebSocket, connectionParams });
  context.after(() => client.dispose());

  const notes = client.iterate({ query: BODIES });
  assert.deepEqual((await notes.next()).value, bodies());
  await sidecar.stop("SIGTERM");
  assert.deepEqual((await notes.next()).value, bodies());
  await database.sql("insert into note values (1, 'one')");
  assert.deepEqual((await notes.next()).value, bodies("one"));
});

test("subscriptions-transport-ws subscribes, mutates and hears of errors", async (context) => {
  const { url } = await start();
  const client = new SubscriptionClient(url, { connectionParams }, WebSocket);
  context.after(() => client.close());

  const [notes, others] = [recorder(), recorder()];
  client.request({ query: BODIES }).subscribe(notes.observer);
  assert.deepEqual(await notes.take(), bodies());
  client.request({ query: parse(ADD), variables: { id: 1, body: "one" } }).subscribe(others.observer);
  assert.deepEqual(await others.take(), { data: { insert_note_one: { id: 1 } } });
  assert.equal(await others.take(), "complete");
  assert.deepEqual(await notes.take(), bodies("one"));

  client.request({ query: "{ nothing }" }).subscribe(others.observer);
  assert.match(JSON.stringify(await others.take()), /^\{"error":.*validation-failed/);
});

test("a document that graphql-js has parsed means what its text means", async (context) => {
  const { database, url } = await start();
  await database.sql(String.raw`insert into note values (1, E'a "b"\n\\ é😀'), (2, E'x\ny'), (3, null)`);
  const query = parse(String.raw`
    query Other { __typename }
    query Notes($ids: [Int!]! = [1, 2], $hide: Boolean = false) @cached(ttl: 1) {
      found: note(
        where: { id: { _in: $ids, _gt: -1 }, _not: { _or: [] }, body: { _in: ["a \"b\"\n\\ é😀", """x
          y"""] } }
        order_by: { id: desc }
        limit: null
      ) { ...Id ... on note @include(if: true) { again: id } ... { body @skip(if: $hide) } }
    }
    fragment Id on note { id }`);
  const socket = new WebSocket(url, "graphql-ws");
  context.after(() => socket.close());
  const { observer, take } = recorder();
  socket.on("message", (bytes: Buffer) => {
    const { type, payload } = JSON.parse(bytes.toString()) as { type: string; payload: unknown };
    if (type === "data" || type.endsWith("error")) observer.next(payload);
  });
  socket.on("open", () => {
    socket.send(JSON.stringify({ type: "connection_init", payload: connectionParams }));
    socket.send(JSON.stringify({ type: "start", id: "1", payload: { query, operationName: "Notes" } }));
  });
  const found = [
    { id: 2, again: 2, body: "x\ny" },
    { id: 1, again: 1, body: 'a "b"\n\\ é😀' },
  ];
  assert.deepEqual(await take(), { data: { found } });
});

test("Apollo Client queries, mutates and streams over one socket", async (context) => {
  const { url } = await start();
  const socket = createClient({ url, webSocketImpl: WebSocket, connectionParams });
  const client = new ApolloClient({ link: new GraphQLWsLink(socket), cache: new InMemoryCache() });
  const stream = "subscription { note_stream(batch_size: 10, cursor: {initial_value: {id: 0}}) { id body } }";
  const { observer, take } = recorder();
  const subscription = client.subscribe({ query: gql(stream) }).subscribe(observer);
  context.after(() => {
    subscription.unsubscribe();
    return socket.dispose();
  });

  const notes = [1, 2].map((id) => ({ __typename: "note", id, body: `note ${id}` }));
  for (const note of notes) {
    await client.mutate({ mutation: gql(ADD), variables: { id: note.id, body: note.body } });
    assert.deepEqual(await take(), { data: { note_stream: [note] } });
  }
  const { data } = await client.query({ query: gql("{ note(order_by: {id: asc}) { id body } }") });
  assert.deepEqual(data, { note: notes });
});
