// Holding credits for work whose cost isn't known yet, and settling them afterwards.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, assertProblem, OWNER, RESET, startMetered } from "../support/credits.mjs";
import { callApi } from "../support/service.mjs";

test("a hold sets credits aside, and its settle charges only what the work cost", async (t) => {
  const { owner, settle } = await startMetered(t);
  await owner.spend(1100);
  const held = await owner.hold(500, { min: 50 });
  assert.match(held.hold.id, /^hold_/);
  assertFields(held.hold, { credits: 400, expires_at: "2027-04-01T09:10:00Z" });
  const figures = { usage: 1100, held: 400, balance: 0, limit: 1500, remaining: 0, windows: [] };
  assertFields(held, { ...figures, allowed: true, replayed: undefined });
  assertFields(await owner.me(), figures);
  assertFields(await owner.show(), figures);

  assertFields(await settle(held, 212), {
    plan: "free",
    usage: 1312,
    held: 0,
    remaining: 188,
    resets_at: RESET,
    allowed: undefined,
    user: undefined,
    replayed: undefined,
  });
  assertFields(await owner.check(), { usage: 1312, held: 0, remaining: 188, hold: undefined });
});

test("a hold is refused unless what remains reaches its minimum, which is its maximum by default", async (t) => {
  const { owner } = await startMetered(t);
  await owner.spend(1100);
  const refused = { allowed: false, reason: "quota_exceeded", hold: undefined, held: 0 };
  assertFields(await owner.hold(401), refused);
  assertFields(await owner.hold(500, { min: 401 }), refused);
  assert.equal((await owner.hold(100, { min: 1 })).hold.credits, 100);
  assert.equal((await owner.hold(500, { min: 300 })).hold.credits, 300);
  assertFields(await owner.hold(1), { ...refused, held: 400 });
});

test("held credits can't be spent until a settle of 0 releases them", async (t) => {
  const { owner, settle } = await startMetered(t);
  const held = await owner.hold(1400);
  assert.equal((await owner.spend(101)).allowed, false);
  assert.equal((await owner.forwardAuth("cost=101")).status, 429);
  assertFields(await owner.spend(100), { allowed: true, usage: 100, held: 1400, remaining: 0 });
  assert.equal((await owner.check()).allowed, false);
  assertFields(await settle(held, 0), { usage: 100, held: 0, remaining: 1400 });
  assert.equal((await owner.spend(1400)).allowed, true);
});

test("a settle records more than was held, even past the limit", async (t) => {
  const { owner, settle } = await startMetered(t);
  const [first, second] = [await owner.hold(200), await owner.hold(200)];
  assertFields(await settle(first, 350), { usage: 350, held: 200, remaining: 950 });
  assertFields(await settle(second, 2000), { usage: 2350, held: 0, limit: 1500, remaining: 0 });
});

test("a hold can be settled and extended after its token is revoked or its account disabled", async (t) => {
  const { server, owner, settle, extend } = await startMetered(t);
  const [first, second] = [await owner.hold(200), await owner.hold(300)];
  await callApi(server, owner.token, "DELETE", "/v1/sessions/current");
  assertFields(await owner.hold(1), { reason: "invalid_token", hold: undefined });
  assert.equal((await extend(first, 900)).hold.expires_at, "2027-04-01T09:15:00Z");
  assertFields(await settle(first, 20), { usage: 20, held: 300 });
  await server.admin("users", "disable", OWNER);
  assertFields(await settle(second, 30), { usage: 50, held: 0 });
});

test("a settled hold is refunded by its key, and an open one must be settled instead", async (t) => {
  const { owner, settle } = await startMetered(t);
  const held = await owner.hold(500, { idempotency_key: "stream" });
  await assertProblem(owner.refund("stream"), 409, /settle/i);
  assertFields(await settle(held, 212), { usage: 212 });
  assertFields(await owner.refund("stream"), { usage: 0, held: 0, remaining: 1500 });
  assertFields(await owner.refund("stream"), { usage: 0, remaining: 1500, replayed: true });
});

test("a hold needs the plan's feature, and counts against its request rate", async (t) => {
  const plans = "[plans.slow]\ncredits = 100\nrequests_per_minute = 1";
  const { owner, settle } = await startMetered(t, plans);
  const refused = { allowed: false, hold: undefined };
  const premium = await owner.hold(10, { feature: "premium" });
  assertFields(premium, { ...refused, reason: "feature_not_in_plan", held: 0 });
  await owner.setPlan("slow");
  const held = await owner.hold(10);
  assertFields(await owner.hold(10), { ...refused, reason: "rate_limited" });
  assertFields(await settle(held, 4), { usage: 4, held: 0 });
});

test("an anonymous hold counts against its fingerprint and its network", async (t) => {
  const config = "[plans.anonymous]\ncredits = 100\n[anonymous]\nfingerprints_per_address = 2";
  const { clock, visitor, settle } = await startMetered(t, config);
  const first = await visitor("first").hold(100, { idempotency_key: "stream" });
  assertFields(first, { active: false, allowed: true, held: 100, remaining: 0 });
  assert.equal((await visitor("first", "192.0.2.2").hold(1)).allowed, false);
  await visitor("second").hold(70, { ttl: 60 });

  const third = visitor("third");
  assertFields(await third.hold(31), { allowed: false, limited_by: "holds", remaining: 30 });
  assertFields(await visitor("third", "192.0.2.2").check(), { remaining: 100 });
  assertFields(await settle(first, 85), { usage: 85, held: 0, remaining: 15 });
  assertFields(await third.check(), { usage: 0, remaining: 45 });
  await visitor("first").refund("stream", { cost: 5 });
  assertFields(await third.check(), { remaining: 50 });
  await clock.advance(60);
  assert.equal((await third.hold(500, { min: 1 })).hold.credits, 100);
  assert.equal((await visitor("fourth").hold(500, { min: 1 })).hold.credits, 20);
});

test("a payer has at most 5,000 open holds", async (t) => {
  const { owner, settle } = await startMetered(t, "[plans.free]\ncredits = 1000000");
  const first = await owner.hold(1);
  let wanted = 4999;
  async function fill() {
    while (wanted-- > 0) await owner.hold(1);
  }
  await Promise.all(Array.from({ length: 50 }, fill));
  const refused = { allowed: false, reason: "quota_exceeded", limited_by: "holds", held: 5000 };
  assertFields(await owner.hold(1), refused);
  assert.equal((await owner.spend(1)).allowed, true);
  await settle(first, 1);
  assertFields(await owner.hold(1), { allowed: true, held: 5000 });
});

test("a malformed hold, settle or extension is refused with the reason, and changes nothing", async (t) => {
  const { server, owner, call, settle, extend } = await startMetered(t);
  const held = await owner.hold(100);
  const path = `/v1/holds/${held.hold.id}`;
  const hold = (hold, fields) => owner.check({ hold, idempotency_key: "bad", ...fields });

  for (const max of [undefined, 0, -1, 1.5, "5", 1e12 + 1]) {
    await assertProblem(hold({ max }), 400, /max/);
  }
  for (const min of [0, -1, 11, "5"]) await assertProblem(hold({ max: 10, min }), 400, /min/);
  for (const ttl of [0, -1, 86_401, 1.5, "10m"]) {
    await assertProblem(hold({ max: 10, ttl }), 400, /ttl/);
    await assertProblem(extend(held, ttl), 400, /ttl/);
  }
  for (const cost of [undefined, null, -1, 1.5, "5", 1e12 + 1]) {
    await assertProblem(settle(held, cost), 400, /cost/);
  }
  await assertProblem(hold(10), 400, /hold/);
  await assertProblem(hold({ max: 10, minimum: 1 }), 400, /`min`/);
  await assertProblem(hold({ max: 10 }, { cost: 5 }), 400, /cost/);
  await assertProblem(hold({ max: 10 }, { idempotency_key: undefined }), 400, /idempotency_key/);
  await assertProblem(owner.record(5, { hold: { max: 10 }, idempotency_key: "bad" }), 400, /hold/);
  await assertProblem(owner.refund("bad", { hold: { max: 10 } }), 400, /hold/);

  for (const [step, body] of Object.entries({ settle: { cost: 5 }, extend: { ttl: 900 } })) {
    await assertProblem(call("POST", `${path}/${step}`, { ...body, extra: 1 }), 400, /unknown/);
    await assertProblem(call("POST", `${path}/${step}?extra=1`, body), 400);
    assert.equal((await callApi(server, owner.token, "POST", `${path}/${step}`, body)).status, 401);
    const altered = held.hold.id.slice(0, -2) + (held.hold.id.at(-2) === "a" ? "ba" : "aa");
    for (const id of [altered, "hold_", "nonsense", "%00", owner.id]) {
      await assertProblem(call("POST", `/v1/holds/${id}/${step}`, body), 404);
    }
  }
  assertFields(await owner.show(), { usage: 0, held: 100 });
  assert.equal((await hold({ max: 1e12, min: 1, ttl: 86_400 })).hold.credits, 1400);
});
