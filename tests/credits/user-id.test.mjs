// Checks and holds for a backend that knows the user's id and has no token.
import { test } from "node:test";
import { assertFields, assertProblem, OTHER, OWNER, startMetered } from "../support/credits.mjs";
import { until } from "../support/wait.mjs";

test("a user's id checks, charges and holds like their token, and shares its keys", async (t) => {
  const { owner, payer, settle } = await startMetered(t);
  const byId = payer({ user_id: owner.id });
  assertFields(await byId.spend(100, { idempotency_key: "job" }), {
    active: true,
    allowed: true,
    user: { id: owner.id, email: OWNER, name: null },
    usage: 100,
  });
  assertFields(await owner.spend(100, { idempotency_key: "job" }), { replayed: true, usage: 100 });
  assertFields(await byId.check({ feature: "premium" }), { reason: "feature_not_in_plan" });
  assertFields(await byId.spend(1401), { allowed: false, reason: "quota_exceeded" });
  assertFields(await settle(await byId.hold(200), 50), { usage: 150, held: 0 });
  assertFields(await owner.me(), { usage: 150 });
});

test("an unknown id is a 404, and a disabled account is refused but its work is recorded", async (t) => {
  const { server, owner, payer } = await startMetered(t);
  await assertProblem(payer({ user_id: "usr_nobody" }).spend(1), 404);
  await assertProblem(payer({ user_id: "usr_nobody" }).hold(1), 404);

  const byId = payer({ user_id: owner.id });
  assertFields(await byId.check(), { allowed: true });
  await server.admin("users", "disable", OWNER);
  await until("the refusal", async () => !(await byId.check()).allowed);
  const refused = { active: false, allowed: false, reason: "account_disabled", hold: undefined };
  for (const reply of [await byId.check(), await byId.spend(1), await byId.hold(1)]) {
    assertFields(reply, refused);
  }
  assertFields(await byId.record(7), { usage: 7, held: 0 });
});

test("a token with someone else's id is refused, and charges neither", async (t) => {
  const { owner, account } = await startMetered(t);
  const other = await account(OTHER);
  await assertProblem(owner.spend(5, { user_id: other.id }), 400, /user_id/);
  await assertProblem(owner.hold(5, { user_id: other.id }), 400, /user_id/);
  await assertProblem(owner.record(5, { user_id: other.id }), 400, /user_id/);
  assertFields(await other.show(), { usage: 0, held: 0 });
  assertFields(await owner.spend(1, { user_id: owner.id }), { allowed: true, usage: 1, held: 0 });
  // A backend's own id for the user names no account here.
  assertFields(await owner.check({ user_id: "customer-7" }), { allowed: true, usage: 1 });
  const device = { fingerprint_id: "laptop", address: "192.0.2.1" };
  assertFields(await owner.spend(1, device), { plan: "free", usage: 2 });
});
