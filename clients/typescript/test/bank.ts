import assert from "node:assert/strict";
import { type ClientOptions, createClient, GraphQLTxError, type Transaction } from "@graphql-tx/client";
import { createDatabase, type SidecarOptions, startRelay, startSidecar } from "@graphql-tx/compatibility";

const SCHEMA = `
  create table account (id int primary key, balance int not null check (balance >= 0));
  insert into account values (1, 100), (2, 100);
  create table entry (id bigint primary key, amount numeric, note jsonb);`;

export const ADD = `mutation ($id: Int!, $amount: Int!) {
  update_account_by_pk(pk_columns: {id: $id}, _inc: {balance: $amount}) { balance }
}`;
export const OPEN_TRANSACTIONS = `select count(*) from pg_stat_activity
  where datname = current_database() and backend_xid is not null`;
export const LOCK_WAITS = `select count(*) from pg_stat_activity
  where datname = current_database() and wait_event_type = 'Lock'`;

export type Bank = Awaited<ReturnType<typeof startBank>>;

/** Two accounts of 100 behind a sidecar, and a client that reaches it through a relay. */
export async function startBank(client: ClientOptions = {}, { config, ...options }: SidecarOptions = {}) {
  const database = await createDatabase(SCHEMA);
  // No deadline fires unless a test asks for it, however slow the machine.
  const transactions = { idleTimeout: "5m", statementTimeout: "5m", lockTimeout: "5m" };
  const sidecar = await startSidecar(database, {
    config: { transactions, schemaPollInterval: "1h", pool: { acquireTimeout: "1m" }, ...config },
    ...options,
  });
  const relay = await startRelay(sidecar.url);
  return {
    database,
    sidecar,
    relay,
    client: createClient({ url: relay.url, ...client }),
    balances: () => database.sql("select string_agg(balance::text, ' ' order by id) from account"),
  };
}

/** Returns the new balance. */
export async function add(transaction: Transaction, id: number, amount: number): Promise<number> {
  const data = await transaction.execute<{ update_account_by_pk: { balance: number } }>(ADD, { id, amount });
  return data.update_account_by_pk.balance;
}

/** The error with which `work` must fail. */
export async function failure(work: Promise<unknown>): Promise<GraphQLTxError> {
  const error = await work.then(
    () => assert.fail("it succeeded"),
    (error: unknown) => error,
  );
  if (error instanceof GraphQLTxError) return error;
  throw error;
}
