// Subscriptions, an open checkout, overage at each stage of its way to Stripe, and queued work.
import assert from "node:assert/strict";
import { until } from "../../../support/wait.mjs";
import { assertHas } from "../site.mjs";

const METER = "/v1/billing/meter_events";

export async function storeBilling(site) {
  const { server, settings, clock, smtp, stripe, backend, signUp, apiToken, me, profile } = site;

  async function deliverEvents() {
    for (const event of stripe.takeEvents()) assert.equal(await stripe.deliver(server, event), 200);
  }
  const untilRead = () => site.untilNoJob("queue = 'stripe' AND id LIKE 'job%'");

  async function goToCheckout(email) {
    const browser = await signUp(email);
    await browser.fill("/account/upgrade", { plan: "pro" });
    const [checkout, token] = [stripe.checkouts.at(-1), await apiToken(email)];
    const { customer } = checkout.session;
    const spend = (cost, idempotency_key) => backend.check({ token, cost, idempotency_key });
    const reports = () =>
      stripe.meterEvents.filter(({ payload }) => payload.stripe_customer_id === customer);
    const billed = () => reports().reduce((sum, { payload }) => sum + Number(payload.value), 0);
    return { email, browser, checkout, token, customer, spend, billed };
  }
  /** Billed from the 3rd of the month, which is not the account's own day. */
  async function subscribe(email, status = "active") {
    const buyer = await goToCheckout(email);
    const current_period_start = Date.parse("2027-03-03T08:00:00Z") / 1000;
    const subscription = stripe.pay(buyer.checkout, { status, current_period_start });
    await deliverEvents();
    await untilRead();
    return { ...buyer, subscription };
  }

  const heavy = await subscribe("heavy@example.com");
  const refunded = await subscribe("refunded@example.com");
  const late = await subscribe("late@example.com", "past_due");
  const switcher = await subscribe("switcher@example.com");
  const leaver = await subscribe("leaver@example.com");
  const shopper = await goToCheckout("shopper@example.com");

  /** Spends, and lets the clock tick for one round of reports, in which Stripe hears of it. */
  async function spendAndReport(buyer, cost, overage) {
    await buyer.spend(cost);
    await clock.advance(1);
    const isIt = ({ path, form }) => path === METER && form.get("payload[value]") === `${overage}`;
    await until(`a report of ${overage}`, () => stripe.requests.some(isIt));
  }
  await refunded.spend(100);
  await refunded.spend(20, "failed job");
  await spendAndReport(heavy, 101, 1);
  await until("the other report", () => refunded.billed() === 20);
  await backend.refund({ token: refunded.token, idempotency_key: "failed job" });
  stripe.fail("lostReply");
  await spendAndReport(heavy, 2, 2);
  stripe.recover();
  stripe.fail("unavailable");
  await spendAndReport(heavy, 4, 4);
  await server.restart({ config: settings({ reportEvery: "1h" }) });
  await heavy.spend(8);
  assert.equal(heavy.billed(), 3);

  stripe.update(switcher.subscription, { prices: ["price_team"] });
  await deliverEvents();
  const asked = await late.browser.fill("/account/email", { email: "readdressed@example.com" });
  await late.browser.submit(asked, { code: await smtp.mail.nextCode("readdressed@example.com") });
  await leaver.spend(106);
  await leaver.browser.fill("/account/delete", { email: leaver.email });

  const untilPlan = ({ token }, plan) =>
    clock.runUntil(`the plan ${plan}`, async () => (await me(token)).plan === plan);
  async function untilBilled(buyer, credits) {
    await clock.advance(1);
    await clock.runUntil(
      () => `${credits} credits on the meter, which has ${buyer.billed()}`,
      () => buyer.billed() >= credits,
    );
  }

  return {
    async "a subscription gives its plan, period and overage while Stripe is still down"() {
      assertHas(await me(heavy.token), {
        plan: "pro",
        usage: 115,
        included: 100,
        limit: 150,
        remaining: 35,
        resets_at: "2027-04-03T08:00:00Z",
      });
      assertHas(await profile(heavy.email), { subscription: "active", assigned_plan: null });
    },
    async "a subscriber who is behind with payment keeps the plan, and gets no overage"() {
      assertHas(await me(late.token), { plan: "pro", limit: 100 });
      assertHas(await profile("readdressed@example.com"), { subscription: "past_due" });
    },
    async "an event that was queued changes the plan once Stripe is back"() {
      assertHas(await me(switcher.token), { plan: "pro" });
      stripe.recover();
      await clock.advance(100);
      await untilPlan(switcher, "team");
    },
    async "a queued change of address reaches Stripe"() {
      const customer = stripe.customers.find(({ id }) => id === late.customer);
      await clock.runUntil("the new address", () => customer.email === "readdressed@example.com");
    },
    async "a deleted account's last overage is billed, and its subscription ends"() {
      await clock.runUntil("the cancellation", () => leaver.subscription.status === "canceled");
      assert.equal(leaver.billed(), 6);
    },
    async "an open checkout is offered again, and gives its plan even if no event arrives"() {
      const page = await shopper.browser.fill("/account/upgrade", { plan: "pro" });
      assert.ok(page.text.includes(shopper.checkout.session.url), page.text);
      stripe.pay(shopper.checkout);
      stripe.takeEvents();
      await clock.advance(600);
      await untilPlan(shopper, "pro");
    },
    async "overage is billed once, whether it was reported, unconfirmed, queued or unreported"() {
      await untilBilled(heavy, 1 + 2 + 4 + 8);
      // Whatever else was to be sent is due before this last report.
      await clock.advance(3600);
      await heavy.spend(16);
      await untilBilled(heavy, 31);
      assert.equal(heavy.billed(), 31);
    },
    async "overage that was billed and then refunded is set against the next"() {
      await refunded.spend(25);
      await untilBilled(refunded, 21);
      assert.equal(refunded.billed(), 25);
    },
    async "overage that was billed counts against the plan's limit"() {
      await backend.record({ token: heavy.token, cost: 500 });
      await untilBilled(heavy, 32);
      assert.equal(heavy.billed(), 50);
    },
    async "Stripe's events still find their account"() {
      stripe.cancel(heavy.subscription);
      await deliverEvents();
      await untilPlan(heavy, "free");
    },
  };
}
