// A server that sells plans through the fake Stripe, and one person who might buy.
import assert from "node:assert/strict";
import { startServer } from "./doorbell.mjs";
import { formBrowser } from "./forms.mjs";
import { callApi, service } from "./service.mjs";
import { startStripe } from "./stripe.mjs";
import { until } from "./wait.mjs";

export const BUYER = "owner@example.com";

const PLANS = `
[plans.free]
credits = 10
[plans.pro]
credits = 100
features = ["premium"]
stripe_price = "price_pro"
overage = { limit = 50, stripe_price = "price_overage", meter_event = "credits" }
[plans.team]
credits = 1000
stripe_price = "price_team"
[plans.yearly]
credits = 200
stripe_price = "price_yearly"
`;

/** How often the server has read a customer's subscriptions. */
export const reads = (stripe) =>
  stripe.requests.filter(({ path }) => path === "/v1/subscriptions").length;

/** `options` are those of `startStripe`, and `postgres`. */
export async function startBillingServer(t, { postgres, ...options } = {}) {
  const stripe = await startStripe(t, options);
  const config = `${PLANS}${stripe.config}report_every = "1s"\n`;
  const server = await startServer(t, { config, postgres });
  const browser = formBrowser(server);
  await browser.signUp(BUYER);
  const token = await server.admin("tokens", "create", BUYER);
  const backend = await service(server);

  const me = async () => (await callApi(server, token, "GET", "/v1/me")).body;
  /** Waits until `/v1/me` has this value for this field, and gives all of it. */
  const sees = (field, value) =>
    until(
      async () => `${field} to be ${value} in ${JSON.stringify(await me())}\n${server.log}`,
      () => me().then((account) => account[field] === value && account),
    );
  const choose = (plan) => browser.fill("/account/upgrade", { plan });

  async function deliver(events = stripe.takeEvents()) {
    for (const event of events) assert.equal(await stripe.deliver(server, event), 200);
  }

  /** Delivers the new events, and waits for the read that each causes, so that none comes later. */
  async function deliverAndSettle() {
    const events = stripe.takeEvents();
    const expected = reads(stripe) + events.length;
    await deliver(events);
    await until("a read for each event", () => reads(stripe) >= expected);
  }

  /** Pays at Checkout, and gives the subscription once its plan is in force. */
  async function buy(plan, fields) {
    await choose(plan);
    const subscription = stripe.pay(stripe.checkouts.at(-1), fields);
    await deliverAndSettle();
    await sees("plan", plan);
    return subscription;
  }

  return {
    stripe,
    server,
    config,
    browser,
    token,
    backend,
    me,
    sees,
    choose,
    deliver,
    deliverAndSettle,
    buy,
  };
}
