// How long a hold lasts, and how it is extended or settled late.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertFields,
  assertProblem,
  DATABASES,
  DAY,
  HOUR,
  startMetered,
} from "../support/credits.mjs";

for (const [database, postgres] of DATABASES) {
  test(`each hold expires at its own time, and charges nothing (${database})`, async (t) => {
    const { clock, owner, extend } = await startMetered(t, "", { postgres });
    await owner.hold(100);
    await owner.hold(200, { ttl: 30 });
    await extend(await owner.hold(400, { ttl: 10 }), 900);
    for (const [time, held] of [
      ["09:00:29", 700],
      ["09:00:30", 500],
      ["09:09:59", 500],
      ["09:10:00", 400],
      ["09:14:59", 400],
      ["09:15:00", 0],
    ]) {
      await clock.set(`2027-04-01T${time}Z`);
      const figures = { usage: 0, held, remaining: 1500 - held };
      assertFields(await owner.check(), figures);
      assertFields(await owner.me(), figures);
    }
    assertFields(await owner.spend(1500), { allowed: true, usage: 1500 });
  });
}

test("an expired hold can be settled for 24 hours, and releases no other hold's credits", async (t) => {
  const { clock, owner, settle } = await startMetered(t);
  const [late, tooLate] = [await owner.hold(500), await owner.hold(500)];
  await clock.advance(600 + DAY - 1);
  await owner.hold(1400);
  assertFields(await settle(late, 212), { usage: 212, held: 1400, remaining: 0 });
  await clock.advance(2);
  await assertProblem(settle(tooLate, 212), 404);
  assertFields(await owner.show(), { usage: 212, held: 1400 });
});

test("a hold outlasts the period, and its settle belongs to the period and day of its arrival", async (t) => {
  const { clock, owner, settle } = await startMetered(t);
  await clock.set("2027-04-30T23:00:00Z");
  await owner.spend(1000);
  const held = await owner.hold(500, { ttl: 12 * HOUR });
  await clock.set("2027-05-01T10:00:00Z");
  assertFields(await owner.show(), { usage: 0, held: 500, remaining: 1000 });
  assertFields(await settle(held, 212), { usage: 212, held: 0, remaining: 1288 });
  assert.deepEqual((await owner.show("/usage")).usage, [
    { day: "2027-04-30", credits: 1000 },
    { day: "2027-05-01", credits: 212 },
  ]);
});

test("extending counts from now, never shortens a hold, and stops 24 hours after its start", async (t) => {
  const { clock, owner, extend, settle } = await startMetered(t);
  const held = await owner.hold(200);
  await clock.advance(300);
  assertFields(await extend(held), {
    hold: { id: held.hold.id, credits: 200, expires_at: "2027-04-01T09:15:00Z" },
    held: 200,
    remaining: 1300,
  });
  const expiryAfter = async (ttl) => (await extend(held, ttl)).hold.expires_at;
  assert.equal(await expiryAfter(1), "2027-04-01T09:15:00Z");
  assert.equal(await expiryAfter(HOUR), "2027-04-01T10:05:00Z");
  assert.equal(await expiryAfter(DAY), "2027-04-02T09:00:00Z");

  await clock.set("2027-04-02T08:59:59Z");
  assert.equal(await expiryAfter(DAY), "2027-04-02T09:00:00Z");
  await clock.set("2027-04-03T08:59:59Z");
  assertFields(await settle(held, 5), { usage: 5, held: 0 });
});

test("an expired or settled hold can't be extended", async (t) => {
  const { clock, owner, extend, settle } = await startMetered(t);
  const [expired, settled] = [await owner.hold(200, { ttl: 5 }), await owner.hold(300)];
  await settle(settled, 30);
  await clock.advance(5);
  await assertProblem(extend(expired, 600), 409, /expired/);
  await assertProblem(extend(settled, 600), 409, /settled/);
  assertFields(await owner.show(), { usage: 30, held: 0 });
});
