// Overage comes last: after grants, a larger plan and windows. No credit is paid for twice.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, HOUR } from "../support/credits.mjs";
import { startShop } from "../support/shop.mjs";

test("a grant that arrives after overage has begun is spent before any more is billed", async (t) => {
  const { owner, buy, billed } = await startShop(t);
  await buy("flex");
  assertFields(await owner.spend(15_000), { overage: 5000 });
  await owner.grant(5000);
  assertFields(await owner.spend(5000), {
    usage: 20_000,
    overage: 5000,
    included: 15_000,
    limit: 35_000,
    remaining: 15_000,
  });
  assert.equal(await billed(), 5000);
});

test("a larger plan in mid-period gives all of its extra credits before any more is billed", async (t) => {
  const { stripe, owner, buy, hear, billed } = await startShop(t);
  const subscription = await buy("flex");
  await owner.spend(15_000);
  stripe.update(subscription, { prices: ["price_max", "price_overage"] });
  await hear();
  assertFields(await owner.spend(10_000), { plan: "max", usage: 25_000, overage: 5000 });
  assertFields(await owner.spend(1), { overage: 5001 });
  assert.equal(await billed(), 5001);
});

test("what a smaller plan no longer covers takes up room for overage, and is not billed", async (t) => {
  const { stripe, owner, buy, hear, billed } = await startShop(t);
  const subscription = await buy("max");
  await owner.spend(15_000);
  stripe.update(subscription, { prices: ["price_flex", "price_overage"] });
  await hear();
  assertFields(await owner.spend(7), { plan: "flex", overage: 7, remaining: 14_993 });
  assert.equal(await billed(), 7);
});

test("a full window never starts overage, until the allowance itself is gone", async (t) => {
  const { clock, owner, buy, settle, billed } = await startShop(t);
  await buy("paced");
  const held = await owner.hold(5000, { min: 1 });
  assert.equal(held.hold.credits, 600);
  assertFields(await settle(held, 700), { usage: 700, overage: 0, remaining: 0 });
  assertFields(await owner.spend(1), { allowed: false, limited_by: "window" });
  await clock.advance(5 * HOUR);
  assertFields(await owner.check(), { remaining: 20_300 });
  assertFields(await owner.spend(1000), { allowed: true, overage: 700 });
  assert.equal(await billed(), 700);
});

test("a hold bills nothing, and a partial refund returns overage before grants", async (t) => {
  const { owner, buy, settle, billed } = await startShop(t);
  await buy("flex");
  await owner.grant(100, { expires_at: "never" });
  const held = await owner.hold(15_000, { idempotency_key: "stream" });
  assertFields(held, { held: 15_000, overage: 0, remaining: 15_100 });
  assert.equal(await billed(), 0);
  assertFields(await settle(held, 10_400), { overage: 300, balance: 0 });
  const refunded = await owner.refund("stream", { cost: 340 });
  assertFields(refunded, { usage: 10_060, overage: 0, balance: 40 });
  assertFields(await owner.spend(540), { overage: 500, balance: 0 });
  assert.equal(await billed(), 500);
});
