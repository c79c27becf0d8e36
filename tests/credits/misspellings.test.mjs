// A field that is misspelt or misplaced would give a wrong result if ignored, so it is refused.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, assertProblem, OWNER, startMetered } from "../support/credits.mjs";
import { terminal } from "../support/doorbell.mjs";
import { isLive, tokenOf } from "../support/person.mjs";
import { callApi } from "../support/service.mjs";
import { logIn } from "../support/steps.mjs";

const LATER = "2027-06-01T00:00:00Z";
const UNRELATED = ["host", "post", "node", "vote", "table", "order_id", "planet_name", "x"];

/** Gives each near miss with a pattern for the name that was meant. */
const pairs = (misses) =>
  Object.entries(misses).flatMap(([meant, names]) =>
    names.split(" ").map((name) => [name, new RegExp(`\`${meant}\``)]),
  );

test("a grant refuses a near miss of a field, and takes any other extra", async (t) => {
  const { owner } = await startMetered(t);
  for (const [name, meant] of pairs({
    expires_at:
      "expiresAt EXPIRES_AT expires-at expire_at expires_as expires expiry expiration " +
      "expires_in expires_after expiration_date ttl until valid_until",
    idempotency_key: "idempotencyKey idempotency-key idempotency idempotence_key idempotency_keys",
  })) {
    await assertProblem(owner.grant(5, { [name]: LATER }), 400, meant);
  }
  await assertProblem(owner.grant(undefined, { credit: 5 }), 400, /credits/);
  assertFields(await owner.show(), { limit: 1500 });

  for (const name of UNRELATED) await owner.grant(1, { [name]: LATER });
  for (const extra of [{ notes: "x" }, { expires: null }, { expiresAt: "" }])
    await owner.grant(1, extra);
  const both = await owner.grant(5, { expires_at: "never", expires: LATER, credit: 9 });
  assertFields(both, { balance: 5, limit: 1508 + UNRELATED.length });
});

test("a change of plan refuses a near miss of a field, and takes any other extra", async (t) => {
  const { owner } = await startMetered(t);
  const until = "untill Until unitl util expires expires_at expiry valid_until ends_at";
  for (const [name, meant] of pairs({ until })) {
    await assertProblem(owner.setPlan("pro", { [name]: LATER }), 400, meant);
  }
  assertFields(await owner.show(), { plan: "free" });

  for (const name of UNRELATED) await owner.setPlan("pro", { [name]: LATER });
  const both = await owner.setPlan("pro", { until: LATER, expires: "x" });
  assertFields(both, { plan: "pro", plan_until: LATER });
  await assertProblem(owner.setPlan(undefined, { plans: "pro" }), 400, /plan/);
  assertFields(await owner.show(), { plan: "pro" });
});

test("forward auth refuses a near miss of a parameter, and takes any other extra", async (t) => {
  const { owner } = await startMetered(t);
  for (const [name, meant] of pairs({
    cost: "costs cots Cost cst",
    feature: "features faeture feeture",
    idempotency_key: "idempotencyKey idempotency-key idempotency",
  })) {
    const { status, body } = await owner.forwardAuth(`${name}=5`);
    assert.equal(status, 400, name);
    assert.match(body.detail, meant);
  }
  for (const query of ["costs=5&features=premium", "hold=5", "cost=5&features=premium"]) {
    assert.equal((await owner.forwardAuth(query)).status, 400, query);
  }
  assertFields(await owner.show(), { usage: 0 });

  for (const name of [...UNRELATED, "costs"]) {
    assert.equal((await owner.forwardAuth(`cost=1&${name}=5`)).status, 200, name);
  }
  assertFields(await owner.show(), { usage: UNRELATED.length + 1 });
});

test("a field of the body is refused in the query string, where any other parameter is taken", async (t) => {
  const { owner, call } = await startMetered(t);
  await owner.spend(100, { idempotency_key: "job" });
  const { who, path } = owner;
  const routes = [
    ["POST /v1/check", who, "cost=5 costs=5 feature=premium idempotency_key=k hold=5"],
    ["POST /v1/usage", { ...who, cost: 1 }, "idempotency_key=k idempotencyKey=k"],
    ["POST /v1/refund", { ...who, idempotency_key: "job" }, "cost=5 Cost=5"],
    [`POST ${path}/grants`, { credits: 7 }, "expires_at=never expires=never idempotency_key=k"],
    [`PUT ${path}/plan`, { plan: "pro" }, `until=${LATER} untill=${LATER}`],
  ];
  const send = (route, body, query) => call(...`${route}?${query}`.split(" "), body);

  for (const [route, body, queries] of routes) {
    for (const query of queries.split(" ")) await assertProblem(send(route, body, query), 400);
  }
  assertFields(await owner.show(), { plan: "free", usage: 100, limit: 1500 });

  for (const [route, body] of routes)
    await send(route, body, "trace=1&label=a&host=a&_=1700000000");
  assertFields(await owner.show(), { plan: "pro", usage: 1, limit: 10_007 });
  assertFields(await send("POST /v1/check", { ...who, cost: 2 }, "cost=2"), { usage: 3 });
  assertFields(await send("POST /v1/usage", { ...who, cost: 2 }, "feature=a&hold=1"), { usage: 5 });
  assertFields(await send(`POST ${path}/grants`, { credits: 1 }, "expires_at="), { limit: 10_008 });
});

test("`keep` in the body of a request to end all sessions is refused, and ends none", async (t) => {
  const { server, clock, owner } = await startMetered(t, "", { signUp: true });
  const laptop = await terminal(t, server, { env: clock.env });
  assert.equal((await logIn(laptop, owner.browser)).email, OWNER);
  const token = await tokenOf(laptop);
  const endAll = (query, body) => callApi(server, token, "DELETE", `/v1/sessions${query}`, body);

  const { status, body } = await endAll("", { keep: "current" });
  assert.equal(status, 400);
  assert.match(body.detail, /keep/);
  assert.equal((await owner.browser.request("/account")).url.pathname, "/account");

  await endAll("?keep=current", { keep: "current" });
  assert.equal((await owner.browser.request("/account")).url.pathname, "/login");
  assert.equal(await isLive(server, token), true);
});
