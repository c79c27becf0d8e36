// Accounts, plans, API tokens and service keys, from the operator's command line.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { openBrowser } from "../support/browser.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { accountWithToken, adminJson, callApi, service } from "../support/service.mjs";
import { heading, press, signUp, submit } from "../support/steps.mjs";

const OWNER = "owner@example.com";

async function start(t, options) {
  const server = await startServer(t, options);
  const token = await accountWithToken(server);
  const backend = await service(server);
  /** Runs an `admin` command, and waits the second that the server may take to see the change. */
  const change = (...args) => server.admin(...args).then(() => pause(1000));
  return { server, token, backend, change };
}

for (const postgres of [false, true]) {
  const database = postgres ? "PostgreSQL" : "SQLite";

  test(`set-plan and grant take effect on a running server, and keep the usage (${database})`, async (t) => {
    const { server, token, backend, change } = await start(t, { postgres });
    async function planAndUsage() {
      const { plan, usage, limit } = await backend.check({ token });
      return [plan, usage, limit];
    }
    await backend.check({ token, cost: 1200 });
    await change("users", "set-plan", OWNER, "pro");
    assert.deepEqual(await planAndUsage(), ["pro", 1200, 10_000]);
    assert.match(await server.admin("users", "show", OWNER), /pro \(set by the operator\)/);
    await server.admin("users", "grant", OWNER, "500");
    await change("users", "set-plan", OWNER, "--clear");
    assert.deepEqual(await planAndUsage(), ["free", 1200, 2000]);
    assert.match(await server.admin("users", "show", OWNER), /1,200 of 2,000/);
  });

  test(`disabling or deleting an account revokes its tokens (${database})`, async (t) => {
    const { server, token, backend, change } = await start(t, { postgres });
    const { user } = await backend.check({ token, cost: 5 });
    await change("users", "disable", OWNER);
    assert.equal((await backend.check({ token })).reason, "invalid_token");
    assert.equal((await server.run("admin", "tokens", "create", OWNER)).code, 1);

    await server.admin("users", "enable", OWNER);
    const second = await server.admin("tokens", "create", OWNER);
    assert.equal((await backend.check({ token: second })).usage, 5);
    assert.equal((await backend.check({ token })).reason, "invalid_token");

    await change("users", "delete", OWNER);
    assert.equal((await backend.check({ token: second })).reason, "invalid_token");
    assert.equal((await callApi(server, backend.key, "GET", `/v1/users/${user.id}`)).status, 404);
  });
}

test("users are listed by email or plan, with no server running", async (t) => {
  const { server } = await start(t);
  await server.stop();
  await server.admin("users", "create", "Billing@Example.org", "--name", "Billing");
  await server.admin("users", "set-plan", "billing@example.org", "pro");
  async function listed(...args) {
    const { users } = await adminJson(server, "users", "list", ...args);
    return users.map(({ email }) => email.toLowerCase());
  }
  assert.deepEqual(await listed(), ["billing@example.org", OWNER]);
  assert.deepEqual(await listed(".com"), [OWNER]);
  assert.deepEqual(await listed("--plan", "pro"), ["billing@example.org"]);
  assert.deepEqual(await listed("--plan", "free"), [OWNER]);
});

test("an invalid admin command fails, and says what is wrong", async (t) => {
  const { server } = await start(t);
  for (const [command, message] of [
    [`users create ${OWNER}`, /already/],
    ["users create not-an-address", /address/],
    ["users show nobody@example.com", /no account/i],
    [`users set-plan ${OWNER} gold`, /one of: free, pro/],
    [`users set-plan ${OWNER} anonymous`, /one of: free, pro/],
    [`users grant ${OWNER} 0`, /whole number from 1/],
    ["tokens revoke unknown", /no .*(session|token)/i],
    ["service-keys revoke unknown", /no service key/i],
  ]) {
    const { code, stdout, stderr } = await server.run("admin", ...command.split(" "));
    assert.deepEqual([code > 0, stdout], [true, ""], command);
    assert.match(stderr, message);
  }
});

test("the server won't start without a plan that is in use, and the suggested fix works", async (t) => {
  const { server } = await start(t);
  await server.admin("users", "set-plan", OWNER, "pro");
  const config = "[plans.free]\ncredits = 10";
  await assert.rejects(server.restart({ config }), /people are on the plan `pro`/);
  assert.match(await server.admin("users", "list", "--plan", "pro"), /owner@example\.com/);
  await server.admin("users", "set-plan", OWNER, "--clear");
  await server.start();
});

test("an API token is listed without its secret, expires, and can be revoked", async (t) => {
  const { server, backend, change } = await start(t);
  const create = (...args) => server.admin("tokens", "create", OWNER, ...args);
  const [token, brief] = [await create("--name", "ci"), await create("--expires-in", "1s")];
  assert.match(token, /^\S+$/);
  const { tokens } = await adminJson(server, "tokens", "list", OWNER);
  assert.ok(!JSON.stringify(tokens).includes(token));
  assert.equal((await backend.check({ token })).allowed, true);
  assert.equal((await callApi(server, token, "GET", "/v1/sessions")).status, 403);

  await change("tokens", "revoke", tokens.find(({ device }) => device.name === "ci").id);
  for (const dead of [token, brief]) {
    assert.equal((await backend.check({ token: dead })).reason, "invalid_token");
  }
});

test("a service key and a user's token are not interchangeable, and the key can be revoked", async (t) => {
  const { server, token, backend, change } = await start(t);
  const check = async (key) => (await callApi(server, key, "POST", "/v1/check", { token })).status;
  const spare = await server.admin("service-keys", "create", "spare");
  const listing = await server.admin("service-keys", "list");
  assert.ok(listing.includes("spare") && !listing.includes(spare));
  assert.deepEqual([await check(spare), await check(token)], [200, 401]);
  assert.equal((await callApi(server, spare, "GET", "/v1/me")).status, 401);

  await change("service-keys", "revoke", "spare");
  assert.deepEqual([await check(spare), await check(backend.key)], [401, 200]);
});

test("a token made on /account is shown once, and works until it is revoked there", async (t) => {
  const server = await startServer(t);
  const page = await openBrowser(t);
  await page.goto(`${server.url}/login`);
  await signUp(page, server, OWNER);
  await press(page, "New token");
  await page.getByLabel("Expires").selectOption("In 7 days");
  await submit(page, { name: "nightly build" }, "Create token");
  await heading(page, "Your new token");
  const token = await page.locator("code").innerText();
  await press(page, "Done");
  assert.ok(!(await page.content()).includes(token));
  const { tokens } = await adminJson(server, "tokens", "list", OWNER);
  assert.equal(Math.round((Date.parse(tokens[0].expires_at) - Date.now()) / 86_400_000), 7);

  const ci = await terminal(t, server, { env: { DOORBELL_TOKEN: token } });
  assert.match((await ci.run(["whoami"])).stdout, /owner@example\.com/);
  await page.locator("#tokens").getByRole("button", { name: "Revoke" }).click();
  await page.getByText("Revoked. It stopped working").waitFor();
  assert.equal((await ci.run(["usage"])).code, 4);
});
