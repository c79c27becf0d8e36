// Repeating a hold or a settle, and misusing a hold's idempotency key.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertFields,
  assertProblem,
  DAY,
  HOUR,
  MINUTE,
  OTHER,
  startMetered,
} from "../support/credits.mjs";

const KEY = { idempotency_key: "stream" };

test("a repeated hold gives the same hold while it is open and once it is settled, but not in between", async (t) => {
  const { clock, owner, settle } = await startMetered(t);
  await owner.spend(1100);
  const ask = () => owner.hold(500, { ...KEY, min: 50 });
  const first = await ask();
  const again = { allowed: true, replayed: true, hold: first.hold };

  await clock.advance(MINUTE);
  assertFields(await ask(), { ...again, held: 400, remaining: 0 });
  await clock.advance(HOUR);
  await assertProblem(ask(), 409, /expired/);
  await settle(first, 212);
  const late = await ask();
  assertFields(late, { allowed: true, replayed: true, usage: 1312, held: 0 });
  assertFields(late.hold, { id: first.hold.id, credits: 400 });
});

test("a repeated settle charges once, and another cost is a conflict", async (t) => {
  const { owner, settle } = await startMetered(t);
  const [used, released] = [await owner.hold(500), await owner.hold(500)];
  await Promise.all([settle(used, 212), settle(released, 0)]);
  assertFields(await settle(used, 212), { replayed: true, usage: 212, held: 0 });
  assertFields(await settle(released, 0), { replayed: true, usage: 212, held: 0 });
  await assertProblem(settle(used, 213), 409);
  await assertProblem(settle(used, 0), 409);
  await assertProblem(settle(released, 1), 409);
  assertFields(await owner.show(), { usage: 212, remaining: 1288 });
});

test("a key can't serve another hold, a charge, or work that was released or refunded", async (t) => {
  const { owner, settle } = await startMetered(t);
  const held = await owner.hold(200, KEY);
  await assertProblem(owner.hold(201, KEY), 409);
  await assertProblem(owner.spend(200, KEY), 409);
  await assertProblem(owner.record(200, KEY), 409);
  await settle(held, 200);
  await assertProblem(owner.spend(200, KEY), 409);
  await owner.refund("stream");
  await assertProblem(owner.hold(200, KEY), 409);

  await settle(await owner.hold(200, { idempotency_key: "released" }), 0);
  await assertProblem(owner.hold(200, { idempotency_key: "released" }), 409);
  await owner.spend(7, { idempotency_key: "charge" });
  await assertProblem(owner.hold(7, { idempotency_key: "charge" }), 409);
  assertFields(await owner.show(), { usage: 7, held: 0 });
});

test("a refused hold leaves its key free, and each payer has keys of its own", async (t) => {
  const { owner, account, settle } = await startMetered(t);
  assert.equal((await owner.hold(2000, KEY)).allowed, false);
  const own = await owner.hold(200, KEY);
  assertFields(own, { allowed: true, replayed: undefined });

  const theirs = await (await account(OTHER)).hold(300, KEY);
  assertFields(theirs, { allowed: true, replayed: undefined, held: 300 });
  assert.notEqual(theirs.hold.id, own.hold.id);
  await settle(theirs, 30);
  assertFields(await owner.show(), { usage: 0, held: 200 });
});

test("a hold's key is remembered for 24 hours after a late settle", async (t) => {
  const { clock, owner, settle } = await startMetered(t);
  const first = await owner.hold(200, KEY);
  await clock.advance(20 * HOUR);
  await settle(first, 50);
  await clock.advance(DAY - 1);
  assertFields(await owner.hold(200, KEY), { replayed: true, held: 0 });
  assertFields(await settle(first, 50), { replayed: true, usage: 50 });
  await clock.advance(2);
  await assertProblem(settle(first, 50), 404);

  const second = await owner.hold(300, KEY);
  assertFields(second, { replayed: undefined, usage: 50, held: 300 });
  // A very late retry for the first hold must not settle the second.
  await assertProblem(settle(first, 50), 404);
  assertFields(await settle(second, 70), { usage: 120, held: 0 });
});
