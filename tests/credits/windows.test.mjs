// Windows, which pace how fast a plan's allowance can be spent.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, DAY, HOUR, RESET, startMetered } from "../support/credits.mjs";

const PLANS = `
[plans.anonymous]
credits = 1000
windows = [{ credits = 100, every = "1h" }]
[plans.free]
credits = 2000
windows = [{ credits = 400, every = "5h" }, { credits = 1000, every = "7d" }]
[plans.pro]
credits = 10000
windows = [{ credits = 900, every = "5h" }, { credits = 5000, every = "1d" }]
[plans.unpaced]
credits = 10000
`;

const short = (used, resets_at = null) => ({ every: 5 * HOUR, credits: 400, used, resets_at });
const week = (used, resets_at = null) => ({ every: 7 * DAY, credits: 1000, used, resets_at });
const counts = ({ windows }) => windows.map(({ used }) => used);

test("a window opens at the first spend after it last closed, and not for a check or a hold", async (t) => {
  const { clock, owner, settle } = await startMetered(t, PLANS);
  const closed = [short(0), week(0)];
  assertFields(await owner.spend(0), { limit: 2000, remaining: 400, windows: closed });
  assertFields(await owner.spend(401), { allowed: false, windows: closed });
  const held = await owner.hold(1000, { min: 1 });
  assertFields(held, { held: 400, remaining: 0, windows: closed });
  assertFields(await settle(held, 0), { windows: closed });

  await clock.set("2027-04-01T10:30:00Z");
  await owner.spend(150);
  await clock.set("2027-04-01T15:29:59Z");
  const weekEnd = "2027-04-08T10:30:00Z";
  const full = [short(400, "2027-04-01T15:30:00Z"), week(400, weekEnd)];
  assertFields(await owner.spend(250), { allowed: true, remaining: 0, windows: full });
  assert.equal((await owner.check()).allowed, false);

  await clock.advance(1);
  assertFields(await owner.me(), { remaining: 400, windows: [short(0), week(400, weekEnd)] });
  await clock.set("2027-04-02T01:00:00Z");
  const reopened = [short(1, "2027-04-02T06:00:00Z"), week(401, weekEnd)];
  assertFields(await owner.spend(1), { usage: 401, windows: reopened });
});

test("the fullest window decides, and never gives more than the allowance has", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  const given = [];
  for (const wait of [0, 5 * HOUR, 5 * HOUR, 5 * HOUR, 7 * DAY, 5 * HOUR, 5 * HOUR, 7 * DAY]) {
    await clock.advance(wait);
    const { remaining } = await owner.check();
    assert.equal((await owner.spend(remaining + 1)).allowed, false);
    assert.equal((await owner.spend(remaining)).allowed, remaining > 0);
    given.push(remaining);
  }
  assert.deepEqual(given, [400, 400, 200, 0, 400, 400, 200, 0]);
});

test("a full window leaves grants spendable, and doesn't count them", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  assertFields(await owner.grant(300, { expires_at: "never" }), { remaining: 700 });
  const spent = await owner.spend(500);
  assertFields(spent, { allowed: true, usage: 500, balance: 200, remaining: 200 });
  assert.deepEqual(counts(spent), [400, 400]);
  await clock.advance(5 * HOUR);
  assertFields(await owner.spend(100), { balance: 200, remaining: 500 });
});

test("work that is already done draws on the grants, and then on the allowance past its windows", async (t) => {
  const { clock, owner, settle } = await startMetered(t, PLANS);
  await owner.grant(50, { expires_at: "never" });
  const settled = await settle(await owner.hold(100), 600);
  assertFields(settled, { usage: 600, balance: 0, remaining: 0 });
  assert.deepEqual(counts(settled), [550, 550]);
  assert.deepEqual(counts(await owner.record(150)), [700, 700]);
  await clock.advance(5 * HOUR);
  assertFields(await owner.check(), { usage: 750, remaining: 300 });
});

test("the end of a period doesn't close a window", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  await clock.set("2027-05-01T08:00:00Z");
  await owner.spend(400);
  await clock.set(RESET);
  const refused = { allowed: false, limited_by: "window", retry_after: 4 * HOUR };
  assertFields(await owner.spend(1), { ...refused, usage: 0, remaining: 0 });
});

test("a window goes on counting on any plan, and applies on those with one of its length", async (t) => {
  const { owner } = await startMetered(t, PLANS);
  await owner.spend(300);
  const larger = await owner.setPlan("pro");
  assert.deepEqual([counts(larger), larger.remaining], [[300, 0], 600]);
  assertFields(await owner.setPlan("unpaced"), { windows: [], remaining: 9700 });
  await owner.spend(50);
  const back = await owner.setPlan(null);
  assert.deepEqual([counts(back), back.remaining], [[350, 350], 50]);
});

test("a refund comes off the windows that were open when it was charged", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  await owner.spend(300, { idempotency_key: "early" });
  await owner.spend(100, { idempotency_key: "failed" });
  assert.deepEqual(counts(await owner.refund("failed", { cost: 60 })), [340, 340]);
  await clock.advance(5 * HOUR);
  await owner.spend(350);
  const refunded = await owner.refund("early");
  assert.deepEqual([counts(refunded), refunded.remaining], [[350, 390], 50]);
});

test("an anonymous network's window is three fingerprints wide", async (t) => {
  const { clock, visitor } = await startMetered(t, PLANS);
  for (const name of ["a", "b", "c"]) assert.equal((await visitor(name).spend(100)).allowed, true);
  const refused = { allowed: false, limited_by: "window", retry_after: HOUR, remaining: 0 };
  assertFields(await visitor("a", "192.0.2.2").spend(1), refused);
  assertFields(await visitor("d").spend(1), refused);
  await clock.advance(HOUR);
  assert.equal((await visitor("d").spend(100)).allowed, true);
});
