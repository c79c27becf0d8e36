// Refunds, whole and partial, and where their credits go.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, assertProblem, HOUR, RESET, startMetered } from "../support/credits.mjs";

const JOB = { idempotency_key: "job" };

test("a refund with a cost gives back that much, once", async (t) => {
  const { owner } = await startMetered(t);
  await owner.spend(500, JOB);
  const refunded = { usage: 200, remaining: 1300 };
  assertFields(await owner.refund("job", { cost: 300 }), { ...refunded, replayed: undefined });
  for (const cost of [300, 200, undefined]) {
    assertFields(await owner.refund("job", { cost }), { ...refunded, replayed: true });
  }
  await assertProblem(owner.spend(500, JOB), 409);
  assert.equal((await owner.show("/usage")).total, 200);
});

test("a refund with no cost, 0, or more than the charge gives back all of it", async (t) => {
  const { owner } = await startMetered(t);
  await owner.spend(100);
  for (const cost of [undefined, 0, 500, 501, 1e12]) {
    await owner.spend(500, { idempotency_key: `job-${cost}` });
    for (const bad of [-1, 1.5, "5"]) {
      await assertProblem(owner.refund(`job-${cost}`, { cost: bad }), 400, /cost/);
    }
    assertFields(await owner.refund(`job-${cost}`, { cost }), { usage: 100, remaining: 1400 });
  }
});

test("a partial refund returns the last credits first, each to the grant that it came from", async (t) => {
  const { owner } = await startMetered(t);
  await owner.grant(100, { expires_at: "2027-06-01" });
  await owner.grant(100, { expires_at: "never" });
  await owner.spend(1660, JOB);
  assertFields(await owner.refund("job", { cost: 90 }), { usage: 1570, remaining: 130 });
  assert.deepEqual((await owner.show()).grants, [
    { credits: 30, expires_at: "2027-06-01T00:00:00Z" },
    { credits: 100, expires_at: null },
  ]);
});

test("credits that return to a grant which has expired lapse", async (t) => {
  const { clock, owner } = await startMetered(t);
  await owner.grant(100, { expires_at: "2027-04-01T10:00:00Z" });
  await owner.spend(1600, JOB);
  await clock.advance(2 * HOUR);
  assertFields(await owner.refund("job"), { usage: 0, remaining: 1500 });
});

test("after the period has ended, only the credits of lasting grants return", async (t) => {
  const { clock, owner } = await startMetered(t);
  await clock.set("2027-04-30T20:00:00Z");
  await owner.grant(20);
  await owner.grant(100, { expires_at: "never" });
  await owner.spend(1580, JOB);
  await clock.set(RESET);
  assertFields(await owner.spend(10), { usage: 10, balance: 40, remaining: 1530 });
  assertFields(await owner.refund("job"), { usage: 10, balance: 100, remaining: 1590 });
  assert.deepEqual((await owner.show("/usage")).usage, [{ day: "2027-05-01", credits: 10 }]);
});

test("a refund cancels the overrun before it frees any credits", async (t) => {
  const { owner } = await startMetered(t);
  await owner.spend(300, JOB);
  await owner.record(1400);
  assertFields(await owner.refund("job"), { usage: 1400, remaining: 100 });
});

test("refunding an overrun restores the grants that paid it, the latest first", async (t) => {
  const { owner } = await startMetered(t);
  await owner.spend(1500);
  await owner.record(60, JOB);
  await owner.grant(20, { expires_at: "2027-06-01" });
  assertFields(await owner.grant(100, { expires_at: "never" }), { balance: 60 });
  assertFields(await owner.refund("job", { cost: 50 }), { usage: 1510, remaining: 110 });
  assert.deepEqual((await owner.show()).grants, [
    { credits: 10, expires_at: "2027-06-01T00:00:00Z" },
    { credits: 100, expires_at: null },
  ]);
});
