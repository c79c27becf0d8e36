// Which plan an account is on, and what it has spent, follow 0.1's rules.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { browserOf, OWNER } from "../support/person.mjs";
import { adminJson, service } from "../support/service.mjs";
import { startStripe } from "../support/stripe.mjs";
import { until } from "../support/wait.mjs";
import { CURRENT, RELEASED, testBoth } from "./support/versions.mjs";

const PLANS = `
[plans.free]
credits = 1500
[plans.pro]
credits = 10000
stripe_price = "price_pro"
[plans.max]
credits = 50000
stripe_price = "price_max"
`;

async function startBillingServer(t, binary) {
  const prices = { price_pro: {}, price_max: {}, price_dearer: {}, price_bespoke: {} };
  const stripe = await startStripe(t, { prices });
  const config = PLANS + stripe.config;
  const server = await startServer(t, { binary, config });
  const browser = await browserOf(server, OWNER);
  const [token, backend] = [await server.admin("tokens", "create", OWNER), await service(server)];
  const account = () => adminJson(server, "users", "show", OWNER);

  /**
   * Sends Stripe's events, and waits until the account shows that its subscription has this
   * status. So a test that expects no change of plan changes the status, to know when to look.
   */
  async function hears(status) {
    for (const event of stripe.takeEvents()) assert.equal(await stripe.deliver(server, event), 200);
    await until(
      () => `a subscription that is ${status}:\n${server.log}`,
      async () => (await account()).subscription === status,
    );
  }

  async function buy(plan) {
    await browser.fill("/account/upgrade", { plan });
    const subscription = stripe.pay(stripe.checkouts.at(-1));
    await hears("active");
    return subscription;
  }

  async function assertOn(plan, limit) {
    const shown = await account();
    assert.deepEqual([shown.plan, shown.limit], [plan, limit]);
    // A charge is decided by the database, where a plain check might be answered from a cache.
    const charged = await backend.check({ token, cost: 1 });
    assert.deepEqual([charged.allowed, charged.plan, charged.limit], [true, plan, limit]);
  }

  return { stripe, config, server, token, backend, account, hears, buy, assertOn };
}

testBoth("an operator's plan wins over any subscription, until cleared", async (t, binary) => {
  const { stripe, server, hears, buy, assertOn } = await startBillingServer(t, binary);
  const subscription = await buy("pro");
  await server.admin("users", "set-plan", OWNER, "max");
  await assertOn("max", 50_000);
  await server.admin("users", "set-plan", OWNER, "free");
  await assertOn("free", 1500);

  // Nor does a newer and dearer subscription displace it.
  stripe.cancel(subscription);
  stripe.subscribe(subscription.customer, ["price_max"], { status: "trialing" });
  await hears("trialing");
  await assertOn("free", 1500);

  await server.admin("users", "set-plan", OWNER, "--clear");
  await assertOn("max", 50_000);
});

testBoth("an operator's plan outlasts the subscription", async (t, binary) => {
  const { stripe, server, hears, buy, assertOn } = await startBillingServer(t, binary);
  const subscription = await buy("pro");
  await server.admin("users", "set-plan", OWNER, "pro");
  stripe.cancel(subscription);
  await hears(null);
  await assertOn("pro", 10_000);
});

for (const [seller, keeper] of [
  [RELEASED, RELEASED],
  [RELEASED, CURRENT],
  [CURRENT, CURRENT],
]) {
  const versions = `sold by ${seller.name}, kept by ${keeper.name}`;

  test(`a subscriber keeps the plan when its price is replaced (${versions})`, async (t) => {
    const { stripe, config, server, hears, buy, assertOn } = await startBillingServer(
      t,
      seller.binary,
    );
    const subscription = await buy("pro");
    const raised = config.replace("price_pro", "price_dearer");
    await server.restart({ config: raised, binary: keeper.binary });
    for (const [status, plan, limit] of [
      ["past_due", "pro", 10_000],
      ["unpaid", "free", 1500],
      ["active", "pro", 10_000],
    ]) {
      stripe.update(subscription, { status });
      await hears(status);
      await assertOn(plan, limit);
    }
  });

  test(`a subscription moved to a price that no plan names keeps its plan (${versions})`, async (t) => {
    const { stripe, server, hears, buy, assertOn } = await startBillingServer(t, seller.binary);
    const subscription = await buy("pro");
    stripe.update(subscription, { prices: ["price_bespoke"], status: "past_due" });
    await hears("past_due");
    await assertOn("pro", 10_000);
    await server.restart({ binary: keeper.binary });
    stripe.update(subscription, { status: "active" });
    await hears("active");
    await assertOn("pro", 10_000);
  });
}

testBoth("usage and grants on the free plan carry into a first purchase", async (t, binary) => {
  const { server, token, backend, account, buy } = await startBillingServer(t, binary);
  assert.equal((await backend.check({ token, cost: 1500 })).remaining, 0);
  await server.admin("users", "grant", OWNER, "200");
  await buy("pro");
  const { plan, usage, limit, remaining } = await account();
  assert.deepEqual([plan, usage, limit, remaining], ["pro", 1500, 10_200, 8700]);
  assert.equal((await backend.check({ token, cost: 8701 })).reason, "quota_exceeded");
  assert.equal((await backend.check({ token, cost: 8700 })).allowed, true);
});
