// A plan that is set until a time.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, assertProblem, OWNER, startMetered } from "../support/credits.mjs";
import { adminJson } from "../support/service.mjs";
import { startShop } from "../support/shop.mjs";

const until = "2027-04-15T12:00:00Z";

test("a plan and its features end at the time that was set, and the usage stays", async (t) => {
  const { server, clock, owner } = await startMetered(t);
  const set = { plan: "pro", plan_until: until, limit: 10_000 };
  assertFields(await owner.setPlan("pro", { until }), set);
  await owner.spend(1200);
  async function listed(plan) {
    const { users } = await adminJson(server, "users", "list", "--plan", plan);
    return users.map(({ email }) => email);
  }

  await clock.set("2027-04-15T11:59:59Z");
  assertFields(await owner.show(), set);
  assert.equal((await owner.check({ feature: "premium" })).allowed, true);
  assert.deepEqual([await listed("pro"), await listed("free")], [[OWNER], []]);
  await clock.set(until);
  assert.equal((await owner.check({ feature: "premium" })).reason, "feature_not_in_plan");
  const ended = { plan: "free", plan_until: undefined, usage: 1200, remaining: 300 };
  assertFields(await owner.show(), ended);
  assert.deepEqual([await listed("pro"), await listed("free")], [[], [OWNER]]);
  assertFields(await owner.spend(301), { allowed: false, plan: "free" });

  // Nobody is on the plan any more, so the server starts without it.
  await server.restart({ config: "[plans.free]\ncredits = 1500" });
});

test("afterwards the account follows its subscription, and has its overage again", async (t) => {
  const { clock, owner, buy } = await startShop(t);
  await buy("flex");
  assertFields(await owner.setPlan("max", { until }), {
    plan: "max",
    limit: 20_000,
    overage: undefined,
  });
  await clock.set(until);
  assertFields(await owner.spend(1), { plan: "flex", limit: 30_000, overage: 0 });
});

test("setting a plan without an end clears an earlier end", async (t) => {
  const { clock, owner } = await startMetered(t);
  await owner.setPlan("pro", { until });
  assertFields(await owner.setPlan("pro"), { plan: "pro", plan_until: undefined });
  await clock.set("2028-01-01T00:00:00Z");
  assertFields(await owner.show(), { plan: "pro" });
});

test("an end that is past, malformed or for no plan is refused", async (t) => {
  const { owner } = await startMetered(t);
  for (const until of ["2027-04-01T08:59:59Z", "next week", 1811808000]) {
    await assertProblem(owner.setPlan("pro", { until }), 400, /until/);
  }
  await assertProblem(owner.setPlan(null, { until }), 400, /until/);
  assertFields(await owner.show(), { plan: "free", plan_until: undefined });
  for (const until of [null, ""]) {
    assertFields(await owner.setPlan("pro", { until }), { plan: "pro", plan_until: undefined });
  }
});
