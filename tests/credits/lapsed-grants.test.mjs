// A grant that expires while a hold relies on it.
import { test } from "node:test";
import { assertFields, DATABASES, RESET, startMetered } from "../support/credits.mjs";

/** The allowance is spent. A grant of 300 lapses in five minutes, and one of 100 never does. */
async function beforeTheLapse(t, options) {
  const site = await startMetered(t, "", options);
  await site.owner.spend(1500);
  await site.owner.grant(300, { expires_at: "2027-04-01T09:05:00Z" });
  await site.owner.grant(100, { expires_at: "never" });
  return site;
}

for (const [database, postgres] of DATABASES) {
  test(`it still pays for the hold, within the credits held (${database})`, async (t) => {
    const { clock, owner, settle } = await beforeTheLapse(t, { postgres });
    const held = await owner.hold(200);
    await clock.advance(360);
    assertFields(await settle(held, 230), { usage: 1730, held: 0, balance: 70, remaining: 70 });
    const { entries } = await owner.ledger();
    assertFields(entries.find(({ kind }) => kind === "reinstated").change, { grants: 200 });
  });
}

test("it doesn't pay for a hold that is settled after its own expiry", async (t) => {
  const { clock, owner, settle } = await beforeTheLapse(t);
  const late = await owner.hold(80);
  await owner.hold(10, { ttl: 3600 });
  await clock.advance(601);
  assertFields(await settle(late, 80), { usage: 1580, balance: 20 });
});

test("it doesn't pay for a charge, or for a hold that was made after it lapsed", async (t) => {
  const { clock, owner, settle } = await beforeTheLapse(t);
  const earlier = await owner.hold(20);
  await clock.advance(360);
  assertFields(await owner.spend(10), { allowed: true, balance: 90 });
  assertFields(await settle(await owner.hold(30), 30), { balance: 60 });
  assertFields(await settle(earlier, 20), { usage: 1560, balance: 60, remaining: 60 });
});

test("a period grant pays for a hold that outlasts the period, after the new allowance", async (t) => {
  const { clock, owner, settle } = await startMetered(t);
  await clock.set("2027-05-01T08:55:00Z");
  await owner.spend(1500);
  await owner.grant(300);
  const held = await owner.hold(300);
  await clock.set(RESET);
  await owner.grant(100, { expires_at: "never" });
  await owner.record(1400);
  assertFields(await settle(held, 300), { usage: 1700, balance: 100, remaining: 100 });
});
