// Overage: credits beyond those that the plan includes, reported to Stripe's meter.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { output } from "../support/process.mjs";
import { BUYER, startBillingServer } from "../support/billing.mjs";
import { until } from "../support/wait.mjs";

const METER = "/v1/billing/meter_events";
const tries = (stripe) => stripe.requests.filter(({ path }) => path === METER).length;
const billed = (stripe) =>
  stripe.meterEvents.reduce((sum, { payload }) => sum + Number(payload.value), 0);

/** Waits for that many credits, then for a further round of reports, which must add nothing. */
async function assertBilled(stripe, credits) {
  await until(`${credits} credits on the meter`, () => billed(stripe) >= credits);
  await pause(1500);
  assert.equal(billed(stripe), credits);
}

/** A subscriber with 100 included credits, all spent, and 50 of overage ahead. */
async function atTheLimit(t) {
  const shop = await startBillingServer(t);
  const subscription = await shop.buy("pro");
  const spend = (cost, more) => shop.backend.check({ token: shop.token, cost, ...more });
  await spend(100);
  return { ...shop, subscription, spend };
}

test("only what lies between the included credits and the limit is billed", async (t) => {
  const { stripe, token, backend, spend } = await atTheLimit(t);
  const { allowed, included, limit, remaining } = await spend(30);
  assert.deepEqual([allowed, included, limit, remaining], [true, 100, 150, 20]);
  assert.equal((await spend(21)).reason, "quota_exceeded");
  assert.equal((await backend.record({ token, cost: 500 })).usage, 630);
  await assertBilled(stripe, 50);
  for (const { event_name, payload } of stripe.meterEvents) {
    assert.deepEqual([event_name, payload.stripe_customer_id], ["credits", stripe.customers[0].id]);
  }
});

test("a trial or a failed payment keeps the plan, but gets no overage", async (t) => {
  const { stripe, subscription, spend, deliver, sees } = await atTheLimit(t);
  for (const status of ["past_due", "trialing"]) {
    stripe.update(subscription, { status });
    await deliver();
    assert.equal((await sees("limit", 100)).plan, "pro");
    assert.equal((await spend(1)).reason, "quota_exceeded");
    stripe.update(subscription, { status: "active" });
    await deliver();
    await sees("limit", 150);
  }
});

test("a subscription without the metered price gets no overage, since none could be billed", async (t) => {
  const { stripe, buy, deliver, sees } = await startBillingServer(t);
  stripe.update(await buy("team"), { prices: ["price_pro"] });
  await deliver();
  assert.equal((await sees("plan", "pro")).limit, 100);
});

test("a refund of overage that was already reported is deducted from the next report", async (t) => {
  const { stripe, token, backend, spend } = await atTheLimit(t);
  await spend(20, { idempotency_key: "job-1" });
  await until("the report", () => billed(stripe) === 20);
  await backend.refund({ token, idempotency_key: "job-1" });
  await spend(25);
  await assertBilled(stripe, 25);
});

test("overage is reported once", { concurrency: true }, async (t) => {
  const through = (name, fault, refuseRepeatedMeterEvents = true) =>
    t.test(name, async (t) => {
      const { stripe, spend } = await atTheLimit(t);
      Object.assign(stripe, { refuseRepeatedMeterEvents });
      stripe.fail(fault, { times: 1, path: METER });
      await spend(7);
      await until("a second try", () => tries(stripe) === 2);
      // Longer than the pause before a third.
      await pause(3500);
      await assertBilled(stripe, 7);
      assert.equal(tries(stripe), 2);
    });
  await Promise.all([
    through("through an outage", "unavailable"),
    through("through a rate limit", "rateLimited"),
    through("through a lost response, where Stripe refuses the repeat", "lostReply"),
    through("through a lost response, where Stripe accepts the repeat", "lostReply", false),
  ]);
});

test("overage is reported once, even after kill -9 in the middle of a report", async (t) => {
  const { stripe, server, spend } = await atTheLimit(t);
  stripe.fail("hangAfterWork", { times: 1, path: METER });
  await spend(7);
  await until("the report", () => tries(stripe) === 1);
  await spend(5);
  await server.kill();

  // A dead node keeps its jobs for 90 seconds. This skips the wait.
  const release = `import sqlite3, sys
with sqlite3.connect(sys.argv[1]) as db: db.execute("UPDATE jobs SET due_at = 0 WHERE attempts > 0")`;
  await output("python3", ["-c", release, join(server.dataDir, "doorbell.db")]);
  await server.start();
  await until("the repeat and the rest", () => tries(stripe) >= 3);
  await assertBilled(stripe, 12);
});

test("a deleted account's last overage reaches Stripe before its last invoice", async (t) => {
  const { stripe, server, config, browser, subscription, spend } = await atTheLimit(t);
  await server.restart({ config: config.replace('report_every = "1s"', 'report_every = "1h"') });
  await spend(7);
  stripe.fail("unavailable", { times: 1, path: METER });
  await browser.fill("/account/delete", { email: BUYER });
  await until("the cancellation", () => subscription.status === "canceled");
  assert.equal(billed(stripe), 7);
});

test("a deleted account stops paying even if Stripe refuses its last overage", async (t) => {
  const { stripe, server, config, browser, subscription, spend } = await atTheLimit(t);
  await server.restart({ config: config.replace('report_every = "1s"', 'report_every = "1h"') });
  await spend(7);
  stripe.fail("forbidden", { path: METER });
  await browser.fill("/account/delete", { email: BUYER });
  await until("the cancellation", () => subscription.status === "canceled");
  await until("the loss in the log", () => /overage goes unbilled/.test(server.log));
});
