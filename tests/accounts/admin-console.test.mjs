// The operator's console at `/admin`.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertAlert,
  assertSays,
  auditTrail,
  confirmApp,
  me,
  newAccount,
  OTHER,
  OWNER,
  row,
  setUpApp,
} from "../support/account.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { heading, logIn, press, submit } from "../support/steps.mjs";

/** An administrator at `/admin`, and a customer with a browser and a terminal. */
async function setUp(t) {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  await setUpApp(page);
  await server.admin("users", "promote", OWNER);
  const [customer, laptop] = [formBrowser(server), await terminal(t, server)];
  await customer.signUp(OTHER);
  const { id } = await logIn(laptop, customer);
  const token = (await laptop.run(["token"])).stdout.trim();
  await page.goto("/admin");
  return { server, page, customer, id, token };
}

test("the console needs a promoted account with a second factor", async (t) => {
  const server = await startServer(t);
  const browser = formBrowser(server);
  assert.equal((await browser.request("/admin")).url.pathname, "/login");
  const account = await browser.signUp(OWNER);
  const token = await server.admin("tokens", "create", OWNER);
  const own = `/admin/users/${(await me(server, token)).user.id}`;
  const attempts = async () => [
    ...(await Promise.all(["/admin", "/admin/audit", own].map((path) => browser.request(path)))),
    await browser.submit(account, { do: "plan", plan: "pro" }, own),
  ];

  for (const { status } of await attempts()) assert.equal(status, 403);
  await server.admin("users", "promote", OWNER);
  for (const { url } of await attempts()) assert.equal(url.pathname, "/account/second-factor");
  assert.equal((await me(server, token)).plan, "free");
});

test("a new administrator must set up a second factor, and loses access when demoted", async (t) => {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  await server.admin("users", "promote", OWNER);
  await page.goto("/admin");
  await press(page, "Use an authenticator app");
  await confirmApp(page);
  await heading(page, "Users");
  await server.admin("users", "demote", OWNER);
  assert.equal((await page.reload()).status(), 403);
});

test("users are found by part of their email or by id, and lists are paginated", async (t) => {
  const { server, page, id } = await setUp(t);
  const team = Array.from({ length: 26 }, (_, n) => `member${n + 10}+team@example.com`);
  for (const email of team) await server.admin("users", "create", email);
  const shown = () => page.locator("main li a").allInnerTexts();
  const find = async (q) => (await submit(page, { q }, "Find"), shown());

  assert.deepEqual(await find(" Other@ "), [OTHER]);
  assert.deepEqual(await find(id), [OTHER]);
  assert.deepEqual(await find("%"), []);
  assert.deepEqual(await find("+team"), team.slice(0, 25));
  await press(page, "Next page");
  assert.deepEqual(await shown(), team.slice(25));

  await press(page, "Audit");
  const newest = await shown();
  await press(page, "Older activity");
  const everyone = (await auditTrail(server)).flatMap(({ email }) => email ?? []);
  assert.deepEqual([...newest, ...(await shown())], everyone.reverse());
});

test("an administrator sees usage, changes the plan and grants credits, and changes are audited", async (t) => {
  const { server, page, token } = await setUp(t);
  await fetch(`${server.url}/v1/auth?cost=42`, { headers: { authorization: `Bearer ${token}` } });
  await press(page, OTHER);
  await assertSays(page, /42 of 1,500 credits/);

  await page.getByLabel("Plan", { exact: true }).selectOption("pro");
  await press(page, "Set plan");
  await submit(page, { credits: "500" }, "Grant");
  await assertSays(page, /42 of 10,500 credits/);
  const { plan, limit } = await me(server, token);
  assert.deepEqual([plan, limit], ["pro", 10_500]);
  await submit(page, { credits: "9".repeat(30) }, "Grant");
  await assertAlert(page, /credits/);

  await page.getByLabel("Plan", { exact: true }).selectOption("");
  await press(page, "Set plan");
  assert.equal((await me(server, token)).plan, "free");
  const [{ account_id }] = await auditTrail(server, "--user", OWNER);
  const actors = (await auditTrail(server, "--action", "plan")).map(({ actor }) => actor);
  assert.deepEqual(actors, Array(3).fill(`admin:${account_id}`));
});

test("an administrator revokes one session, or all", async (t) => {
  const { server, page, customer, token } = await setUp(t);
  await press(page, OTHER);
  await press(page, "Revoke", row(page.locator("#sessions"), "Terminal ·"));
  assert.equal((await me(server, token)).status, 401);
  assert.equal((await customer.request("/account")).url.pathname, "/account");
  await press(page, "Revoke all");
  assert.equal((await customer.request("/account")).url.pathname, "/login");
});

test("a disabled account is signed out, and stays out until it is enabled", async (t) => {
  const { server, page, customer, token } = await setUp(t);
  await press(page, OTHER);
  await press(page, "Disable");
  assert.equal((await me(server, token)).status, 401);
  assert.match((await customer.signIn(OTHER)).text, /disabled/);

  await press(page, "Enable");
  assert.equal((await customer.signIn(OTHER)).url.pathname, "/account");
  assert.equal((await me(server, token)).status, 401);
});
