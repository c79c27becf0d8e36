// Grants: how long they last, the order in which they are spent, and their idempotency keys.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertFields,
  assertProblem,
  DATABASES,
  DAY,
  OTHER,
  RESET,
  startMetered,
} from "../support/credits.mjs";

const PLANS = "[plans.free]\ncredits = 100\n[plans.pro]\ncredits = 1000";
const NEVER = { expires_at: "never" };
const [APRIL_10, JUNE_1] = ["2027-04-10T00:00:00Z", "2027-06-01T00:00:00Z"];

test("a grant ends with the period, at a date, at a time, or never", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  await owner.grant(8, NEVER);
  await owner.grant(1);
  await owner.grant(2, { expires_at: "2027-06-01" });
  const all = await owner.grant(4, { expires_at: "2027-06-01T02:00:00+02:00" });
  const grants = [
    { credits: 1, expires_at: RESET },
    { credits: 6, expires_at: JUNE_1 },
    { credits: 8, expires_at: null },
  ];
  for (const reply of [all, await owner.me(), await owner.show()]) {
    assertFields(reply, { balance: 14, limit: 115, remaining: 115, grants });
  }

  await clock.set(RESET);
  assertFields(await owner.show(), { limit: 114, remaining: 114, grants: grants.slice(1) });
  await clock.set("2027-05-31T23:59:59Z");
  assertFields(await owner.show(), { remaining: 114 });
  await clock.set(JUNE_1);
  assertFields(await owner.show(), { limit: 108, remaining: 108, grants: grants.slice(2) });
  await clock.set("2037-04-02T00:00:00Z");
  assertFields(await owner.show(), { balance: 8, remaining: 108 });
});

for (const [database, postgres] of DATABASES) {
  test(`the allowance is spent first, and then the grant that expires soonest (${database})`, async (t) => {
    const { clock, owner } = await startMetered(t, PLANS, { postgres });
    await owner.grant(30, { expires_at: JUNE_1 });
    await owner.grant(40, NEVER);
    await owner.grant(10, { expires_at: APRIL_10 });
    await owner.grant(20);
    for (const [cost, balance, left] of [
      [100, 70, { [APRIL_10]: 10, [RESET]: 20, [JUNE_1]: 30, null: 40 }],
      [5, 70, { [APRIL_10]: 5, [RESET]: 20, [JUNE_1]: 30, null: 40 }],
      [10, 70, { [RESET]: 15, [JUNE_1]: 30, null: 40 }],
      [50, 35, { null: 35 }],
    ]) {
      assertFields(await owner.spend(cost), { allowed: true, balance, limit: 200 });
      const { grants } = await owner.show();
      const byExpiry = grants.map(({ expires_at, credits }) => [`${expires_at}`, credits]);
      assert.deepEqual(byExpiry, Object.entries(left));
    }
    assertFields(await owner.spend(36), { allowed: false, usage: 165, remaining: 35 });
    await clock.set(RESET);
    assertFields(await owner.spend(135), { allowed: true, balance: 0, limit: 135, remaining: 0 });
  });
}

test("only the unspent part of a grant lapses", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  await owner.grant(50, { expires_at: APRIL_10 });
  await owner.grant(7, NEVER);
  await owner.spend(120);
  await clock.set(APRIL_10);
  assertFields(await owner.check(), { usage: 120, limit: 127, balance: 7, remaining: 7 });
  assert.equal((await owner.spend(8)).allowed, false);
  assert.equal((await owner.spend(7)).allowed, true);
});

test("a charge reaches across more grants than a reply lists", async (t) => {
  const { owner } = await startMetered(t, PLANS);
  const july = (day) => `2027-07-${String(day).padStart(2, "0")}T00:00:00Z`;
  for (let day = 30; day >= 1; day--) await owner.grant(10, { expires_at: july(day) });
  const first20 = Array.from({ length: 20 }, (_, n) => ({ credits: 10, expires_at: july(n + 1) }));
  assertFields(await owner.show(), { balance: 300, grants: first20 });
  await owner.spend(100 + 294);
  assertFields(await owner.show(), { balance: 6, grants: [{ credits: 6, expires_at: july(30) }] });
});

test("a smaller plan takes up period grants, and never a lasting one", async (t) => {
  const { owner } = await startMetered(t, PLANS);
  await owner.setPlan("pro");
  await owner.spend(600);
  await owner.grant(50);
  await owner.grant(70, NEVER);
  assertFields(await owner.setPlan(null), { usage: 600, balance: 70, remaining: 70 });
  assertFields(await owner.setPlan("pro"), { usage: 600, balance: 70, remaining: 520 });
});

test("an overrun is paid by credits that arrive in its period, and forgiven at the period's end", async (t) => {
  const { clock, owner } = await startMetered(t, PLANS);
  await owner.record(130);
  assertFields(await owner.grant(20, NEVER), { usage: 130, balance: 0, remaining: 0 });
  assertFields(await owner.grant(50, NEVER), { usage: 130, balance: 40, remaining: 40 });
  assertFields(await owner.record(500), { usage: 630, balance: 0, remaining: 0 });
  await clock.set(RESET);
  assertFields(await owner.grant(5, NEVER), { usage: 0, balance: 5, remaining: 105 });
});

test("a grant's key counts once for 400 days, for one account, and apart from charges", async (t) => {
  const { clock, owner, account } = await startMetered(t, PLANS);
  const order = { ...NEVER, idempotency_key: "order-1" };
  await owner.spend(5, { idempotency_key: "order-1" });
  assertFields(await owner.grant(500, order), { balance: 500, replayed: undefined });
  assertFields(await owner.grant(500, order), { balance: 500, replayed: true });
  await assertProblem(owner.grant(501, order), 409);
  assertFields(await owner.refund("order-1"), { usage: 0, balance: 500 });
  const other = await account(OTHER);
  assertFields(await other.grant(7, order), { balance: 7, replayed: undefined });

  await clock.advance(399 * DAY);
  assertFields(await owner.grant(500, order), { balance: 500, replayed: true });
  await clock.advance(2 * DAY);
  assertFields(await owner.grant(500, order), { balance: 1000, replayed: undefined });
  await owner.grant(1, NEVER);
  assertFields(await owner.grant(1, NEVER), { balance: 1002 });
});

test("a grant's key conflicts with another kind of expiry, but not with another date", async (t) => {
  const { owner } = await startMetered(t, PLANS);
  const grant = (expires_at) => owner.grant(5, { expires_at, idempotency_key: 1041 });
  await grant(JUNE_1);
  // A retry may work out "in 90 days" afresh.
  assertFields(await grant("2027-06-01T00:00:07Z"), { replayed: true });
  await assertProblem(grant("never"), 409);
  await assertProblem(grant(undefined), 409);
  assertFields(await owner.show(), { grants: [{ credits: 5, expires_at: JUNE_1 }] });
});

test("a note of any type is kept, up to 1,000 characters, and an empty field is none", async (t) => {
  const { owner } = await startMetered(t, PLANS);
  for (const note of ["é".repeat(1000), "é".repeat(1001), 1041]) await owner.grant(1, { note });
  for (const empty of ["", "", null]) {
    await owner.grant(1, { note: empty, expires_at: empty, idempotency_key: empty });
  }
  const { entries, limit, balance } = await owner.ledger();
  const notes = entries.flatMap(({ kind, note }) => (kind === "granted" && note) || []);
  assert.deepEqual(notes, ["é".repeat(1000), "é".repeat(1000), "1041"]);
  assert.deepEqual([limit, balance], [106, 0]);
});

test("a malformed grant is refused with the reason", async (t) => {
  const { owner } = await startMetered(t, PLANS);
  const past = ["2027-04-01T08:59:59Z", "2027-04-01"];
  for (const expires_at of [...past, "soon", "2027-02-30", "01/06/2027", 1811808000, true]) {
    await assertProblem(owner.grant(5, { expires_at }), 400, /expires_at/);
  }
  for (const credits of [undefined, 0, -5, 1.5, "5"]) {
    await assertProblem(owner.grant(credits, NEVER), 400, /credits/);
  }
  assertFields(await owner.show(), { limit: 100, grants: [] });
});
