// The credits that a subscriber has when Stripe begins a new billing period, on time or early.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, RESET } from "../support/credits.mjs";
import { seconds, startShop } from "../support/shop.mjs";

const TRIAL = { status: "trialing", current_period_end: seconds("2027-04-15T09:00:00Z") };

const period = (start, end) => ({
  billing_cycle_anchor: seconds(start),
  current_period_start: seconds(start),
  current_period_end: seconds(end),
});

/** On this day of April, the subscription restarts its period at a yearly price. */
async function goYearly({ clock, stripe, hear }, subscription, day) {
  const [start, end] = [2027, 2028].map((year) => `${year}-04-${day}T09:00:00Z`);
  await clock.set(start);
  stripe.update(subscription, { prices: ["price_yearly"], ...period(start, end) });
  return hear();
}

test("a restart after 27 of 30 days, with all 10,000 credits spent, leaves 9,000", async (t) => {
  const shop = await startShop(t);
  const { clock, owner, buy, hear } = shop;
  const subscription = await buy("pro");
  await owner.spend(10_000);
  const events = await goYearly(shop, subscription, "28");
  const resets_at = "2027-05-28T09:00:00Z";
  assertFields(await owner.sees("plan", "yearly"), { usage: 1000, remaining: 9000, resets_at });

  assertFields(await owner.spend(9000), { allowed: true, remaining: 0 });
  await hear(events);
  await clock.set(RESET);
  assertFields(await owner.spend(1), { allowed: false, resets_at });
  await clock.set(resets_at);
  assertFields(await owner.check(), { usage: 0, remaining: 10_000 });
});

test("restarting again and again gives no more than the time that has passed", async (t) => {
  const shop = await startShop(t);
  const subscription = await shop.buy("pro");
  await shop.owner.spend(10_000);
  for (const day of ["04", "07", "10"]) {
    await goYearly(shop, subscription, day);
    assertFields(await shop.owner.spend(1000), { allowed: true, remaining: 0 });
  }
});

test("a restart carries over nothing from a light user, and keeps their unspent grants", async (t) => {
  const shop = await startShop(t);
  const subscription = await shop.buy("pro");
  await shop.owner.spend(5000);
  await shop.owner.grant(300);
  await goYearly(shop, subscription, "28");
  assertFields(await shop.owner.sees("plan", "yearly"), {
    usage: 0,
    remaining: 10_300,
    grants: [{ credits: 300, expires_at: "2027-05-28T09:00:00Z" }],
  });
});

test("a shortfall from a smaller plan carries over too, unless period grants cover it", async (t) => {
  const shop = await startShop(t);
  const { stripe, owner, buy, hear } = shop;
  const subscription = await buy("max");
  await owner.spend(15_000);
  await owner.grant(3000);
  stripe.update(subscription, { prices: ["price_pro"] });
  await hear();
  await goYearly(shop, subscription, "28");
  // Of 15,000, the grant covers 3,000, and the 27 days that have passed cover 9,000.
  assertFields(await owner.sees("plan", "yearly"), { usage: 3000, remaining: 7000, grants: [] });
});

test("a first subscription keeps the usage, and only moves the reset", async (t) => {
  const { clock, owner, buy } = await startShop(t);
  await owner.spend(1500);
  await clock.set("2027-04-10T09:00:00Z");
  await buy("pro");
  const resets_at = "2027-05-10T09:00:00Z";
  assertFields(await owner.show(), { usage: 1500, remaining: 8500, resets_at });
});

for (const [how, statuses] of Object.entries({
  "at once when it is paid": ["active"],
  "only once a failed payment goes through": ["past_due", "active"],
})) {
  test(`a trial that is ended early brings all of the month's credits ${how}`, async (t) => {
    const { clock, stripe, owner, buy, hear } = await startShop(t);
    const subscription = await buy("pro", TRIAL);
    await owner.spend(10_000);
    const [start, resets_at] = ["2027-04-03T09:00:00Z", "2027-05-03T09:00:00Z"];
    await clock.set(start);
    for (const status of statuses) {
      assert.equal((await owner.spend(1)).allowed, false);
      stripe.update(subscription, { status, ...period(start, resets_at) });
      await hear();
      await clock.advance(60);
    }
    assertFields(await owner.spend(1), { allowed: true, usage: 1, remaining: 9999, resets_at });
  });
}

test("a trial that runs its course is followed by one month's credits", async (t) => {
  const { clock, stripe, owner, buy, hear } = await startShop(t);
  const subscription = await buy("pro", TRIAL);
  await owner.spend(10_000);
  await clock.set("2027-04-15T09:00:03Z");
  assert.equal((await owner.spend(4000)).allowed, true);
  const resets_at = "2027-05-15T09:00:00Z";
  stripe.update(subscription, { status: "active", ...period("2027-04-15T09:00:00Z", resets_at) });
  await hear();
  assertFields(await owner.spend(1), { usage: 4001, remaining: 5999, resets_at });
});

for (const [how, isHeard] of [
  ["after the cancellation was heard", true],
  ["when both are heard as one", false],
]) {
  test(`cancelling and buying again brings all of the new month's credits, ${how}`, async (t) => {
    const { clock, stripe, owner, buy, hear } = await startShop(t);
    const first = await buy("pro");
    await owner.spend(10_000);
    await clock.set("2027-04-04T09:00:00Z");
    stripe.cancel(first);
    if (isHeard) {
      await hear();
      assertFields(await owner.spend(1), { plan: "free", allowed: false, usage: 10_000 });
    }
    stripe.subscribe(first.customer, ["price_pro"]);
    const events = await hear();
    const fresh = { plan: "pro", usage: 1, remaining: 9999, resets_at: "2027-05-04T09:00:00Z" };
    assertFields(await owner.spend(1), fresh);
    await hear(events);
    assertFields(await owner.spend(1), { usage: 2 });
  });
}

test("a renewal brings one month's credits, however late or often it is heard", async (t) => {
  const { clock, stripe, owner, buy, hear } = await startShop(t);
  const subscription = await buy("pro");
  await owner.spend(10_000);
  await clock.set("2027-05-01T09:00:03Z");
  assertFields(await owner.spend(3000), { allowed: true, usage: 3000 });
  stripe.renew(subscription);
  const events = await hear();
  assertFields(await owner.spend(1), { usage: 3001, resets_at: "2027-06-01T09:00:00Z" });

  await clock.set("2027-05-20T09:00:00Z");
  await hear([...events, ...events.toReversed()]);
  assertFields(await owner.spend(1), { usage: 3002, remaining: 6998 });
});

test("a renewal that is heard a moment early brings one month's credits too", async (t) => {
  const { clock, stripe, owner, buy, hear } = await startShop(t);
  const subscription = await buy("pro");
  await owner.spend(10_000);
  await clock.set("2027-05-01T08:59:58Z");
  stripe.renew(subscription);
  const events = await hear();
  const before = await owner.spend(10_000);
  await clock.set("2027-05-01T09:00:02Z");
  await hear(events);
  const after = await owner.spend(10_000);
  assert.deepEqual([before.allowed, after.allowed].sort(), [false, true]);
  assertFields(after, { usage: 10_000, resets_at: "2027-06-01T09:00:00Z" });
});

test("a subscription that lapses and recovers within its period gets no new credits", async (t) => {
  const { clock, stripe, owner, buy, hear } = await startShop(t);
  const subscription = await buy("pro");
  await owner.spend(10_000);
  for (const status of ["past_due", "active", "unpaid", "active"]) {
    await clock.advance(3600);
    stripe.update(subscription, { status });
    await hear();
    assertFields(await owner.spend(1), { allowed: false, usage: 10_000 });
  }
  assertFields(await owner.show(), { plan: "pro", resets_at: RESET });
});
