import assert from "node:assert/strict";
import { after, test, type TestContext } from "node:test";
import {
  createDatabase,
  type SidecarOptions,
  startSidecar,
} from "../../clients/compatibility/harness/index.ts";
import { ConsolePage, launchChromium } from "./browser.ts";

const SCHEMA = `
  create table account (id int primary key, owner text, balance bigint not null check (balance >= 0));
  insert into account values (1, 'Ada', 100), (2, 'Grace', 100);
  create table audit (id int primary key);`;
const BALANCE = "select balance from account where id = 1";
const add = (amount: number | string, variables = "") => `mutation${variables} {
  update_account_by_pk(pk_columns: {id: 1}, _inc: {balance: ${amount}}) {
    owner
    balance
  }
}`;

const browser = await launchChromium();
after(() => browser.close());

async function openConsole(context: TestContext, { config, flags = [], metadata }: SidecarOptions = {}) {
  const database = await createDatabase(SCHEMA);
  const sidecar = await startSidecar(database, {
    config: { transactions: { idleTimeout: "3m", maxDuration: "10m" }, ...config },
    flags: ["--console", "--name", "bank", ...flags],
    metadata,
  });
  const page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
  const ui = new ConsolePage(page, sidecar.origin);
  context.after(async () => {
    await page.close();
    assert.deepEqual(ui.problems, []);
  });
  const response = await page.goto(`${sidecar.origin}/console/`);
  assert.equal(response?.status(), 200, "was the binary built after `make console`?");
  return { database, sidecar, page, ui };
}

test("it is off unless asked for, and its policy allows nothing inline or foreign", async () => {
  const database = await createDatabase(SCHEMA);
  const off = await startSidecar(database);
  for (const path of ["/console", "/console/console.js", "/console/endpoint.json"]) {
    const response = await fetch(off.origin + path);
    assert.equal(response.status, 404);
    assert.match(await response.text(), /--console/);
  }
  const on = await startSidecar(database, { config: { console: { enabled: true } } });
  const policy = String((await fetch(`${on.origin}/console`)).headers.get("content-security-policy"));
  assert.match(policy, /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/);
  assert.doesNotMatch(policy, /unsafe|\*|http/);
});

test("Begin, Commit and Abort do what they say, and the bar shows the state and the time left", async (context) => {
  const { database, page, ui } = await openConsole(context);
  await ui.waitForState("No transaction");
  await ui.run(add(1), "101");
  assert.equal(await database.sql(BALANCE), "101");

  await page.getByLabel("Isolation").selectOption("serializable");
  await ui.press("Begin");
  await ui.run(add(10), "111");
  await ui.waitForState(/^Open 1 operation /);
  assert.equal(await database.sql(BALANCE), "101");
  await page
    .getByRole("timer")
    .filter({ hasText: /^[12]m \d\ds left if idle · \dm \d\ds in all$/ })
    .waitFor();
  await ui.region("Open transactions").getByText("serializable").waitFor();
  await ui.screenshot("open");
  await ui.press("Commit");
  await ui.waitForState("Committed");
  assert.equal(await database.sql(BALANCE), "111");
  await ui.region("Open transactions").getByText("(0)").waitFor();
  await ui.screenshot("committed");

  await ui.press("Begin");
  await ui.run(add("$amount", " ($amount: bigint!)"), "9007199254741104", '{"amount": 9007199254740993}');
  await ui.press("Abort");
  await ui.waitForState("Aborted");
  assert.equal(await database.sql(BALANCE), "111");

  await ui.press("Begin");
  await ui.run(add(-500), '"errors"');
  await ui.waitForState("Failed");
  assert.ok(await page.getByRole("button", { name: "Commit" }).isDisabled());
  await ui.screenshot("failed");

  // A dialog adds a style element, which the policy must let through.
  await page.getByRole("button", { name: "Open settings dialog" }).click();
  await page.getByRole("dialog").waitFor();
});

test("a commit that Postgres refuses is not called committed", async (context) => {
  const { database, ui } = await openConsole(context);
  await database.sql(`update account set balance = 101 where id = 2;
    alter table account add unique (balance) initially deferred`);
  await ui.press("Begin");
  await ui.run(add(1), "101");
  await ui.press("Commit");
  await ui.waitForState(/^Not committed.*account_balance_key/);
  assert.equal(await database.sql(BALANCE), "100");
});

test("after a deadline, a mutation is refused instead of committing on its own", async (context) => {
  const { database, ui } = await openConsole(context, { config: { transactions: { idleTimeout: "1s" } } });
  await ui.press("Begin");
  await ui.waitForState(/^Failed.*idle for 1s/);
  await ui.run(add(1), "transaction-timeout");
  assert.equal(await database.sql(BALANCE), "100");
  await ui.press("Abort");
  await ui.run(add(2), "102");
});

test("the schema and the rows are those of the role, and the secret is not stored", async (context) => {
  const permission = { columns: ["id", "owner"], filter: { id: { _eq: "X-Hasura-User-Id" } } };
  const tables = [
    { table: { schema: "public", name: "account" }, select_permissions: [{ role: "user", permission }] },
    { table: { schema: "public", name: "audit" } },
  ];
  const { page, ui } = await openConsole(context, {
    flags: ["--admin-secret", "sesame"],
    metadata: { version: 2, tables },
  });
  await page.getByText("Transactions cannot be listed").waitFor();
  await ui.press("Begin");
  await ui.waitForState(/^Could not begin.*commits by itself/);
  await ui.screenshot("refused");

  await ui.enter("Admin secret", "sesame");
  await page.getByRole("button", { name: "Show Documentation Explorer" }).click();
  const audit = page.getByRole("link", { name: "audit", exact: true });
  await audit.waitFor();
  await ui.enter("Role", "user");
  await ui.enter("Headers", "X-Hasura-User-Id: 2");
  await audit.waitFor({ state: "detached" });
  await page.getByRole("link", { name: "account", exact: true }).waitFor();
  await ui.press("Begin");
  await ui.run("{ account { owner } }", "Grace");
  assert.doesNotMatch(await page.locator(".result-window").innerText(), /Ada/);
  await ui.region("Open transactions").getByRole("cell", { name: "user" }).waitFor();
  assert.doesNotMatch(await page.evaluate(() => JSON.stringify([localStorage, sessionStorage])), /sesame/);
  await page.emulateMedia({ colorScheme: "dark" });
  await ui.screenshot("role");
});

test("other clients' open and in-doubt transactions are listed, and can be ended", async (context) => {
  const { database, sidecar, ui } = await openConsole(context, {
    config: { twoPhaseCommit: { enabled: true } },
  });
  const post = async (path: string, headers: Record<string, string> = {}, body = {}) => {
    const response = await fetch(sidecar.origin + path, {
      method: "POST",
      headers: { ...headers, "content-type": "application/json" },
      body: JSON.stringify(body),
    });
    return (await response.json()) as { id: string };
  };
  const markup = "<b>night shift</b>";
  await post("/v1/transactions", { "x-hasura-role": markup });
  const { id } = await post("/v1/transactions");
  await post("/v1/graphql", { "x-transaction-id": id }, { query: add(5) });
  await post(`/v1/transactions/${id}/prepare`);

  await ui.region("In-doubt transactions").getByText("In doubt (1)").waitFor();
  await ui.region("Open transactions").getByText(markup).waitFor();
  await ui.screenshot("lists");
  await ui.press("Abort", "Open transactions");
  await ui.region("Open transactions").getByText("(0)").waitFor();
  await ui.press("Commit", "In-doubt transactions");
  await ui.region("In-doubt transactions").getByText("(0)").waitFor();
  assert.equal(await database.sql(BALANCE), "105");
});
