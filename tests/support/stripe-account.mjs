// The fake Stripe's state: its objects, how they change, and the events that follow.
import { randomBytes } from "node:crypto";

/** API versions from either side of the move of period dates to a subscription's items. */
export const OLD_VERSION = "2025-02-24.acacia";
export const NEW_VERSION = "2026-07-29.dahlia";

export const now = () => Math.floor(Date.now() / 1000);
export const newId = (prefix) => `${prefix}_${randomBytes(12).toString("hex")}`;

/** An object as an API version shows it. Subscriptions and invoices are stored in the old shape. */
export function render(object, version) {
  const copy = structuredClone(object);
  if (version < "2025-03-31") return copy;
  if (copy.object === "subscription") {
    const { current_period_start, current_period_end, ...rest } = copy;
    for (const item of rest.items.data)
      Object.assign(item, { current_period_start, current_period_end });
    return rest;
  }
  if (copy.object === "invoice") {
    const { subscription, ...rest } = copy;
    return {
      ...rest,
      parent: { type: "subscription_details", subscription_details: { subscription } },
    };
  }
  return copy;
}

/** A period that would end on a day its month lacks ends on that month's last day. */
function addMonths(seconds, months) {
  const date = new Date(seconds * 1000);
  const day = date.getUTCDate();
  date.setUTCMonth(date.getUTCMonth() + months, day);
  if (date.getUTCDate() !== day) date.setUTCDate(0);
  return date.getTime() / 1000;
}

function periodEnd({ billing_cycle_anchor: anchor, items }, start) {
  const step = items.data[0].price.recurring.interval === "year" ? 12 : 1;
  let months = step;
  while (addMonths(anchor, months) <= start) months += step;
  return addMonths(anchor, months);
}

export class StripeAccount {
  customers = [];
  checkouts = [];
  subscriptions = [];
  meterEvents = [];
  /** Events, oldest first. None is sent until a test delivers it. */
  events = [];

  constructor({ prices, webhookVersion }) {
    this.prices = prices;
    this.webhookVersion = webhookVersion;
  }

  addCustomer({ email = null, name = null, metadata = {} } = {}) {
    const customer = {
      id: newId("cus"),
      object: "customer",
      created: now(),
      email,
      name,
      metadata,
    };
    this.customers.push(customer);
    return customer;
  }

  /** Completes an open checkout, as its Subscribe button does, and gives the subscription. */
  pay(checkout, fields = {}) {
    const { session, prices, metadata } = checkout;
    if (session.status !== "open") throw new Error(`the checkout is ${session.status}`);
    const customer = session.customer ?? this.addCustomer({ email: session.customer_email }).id;
    const subscription = this.subscribe(customer, prices, { metadata, ...fields });
    Object.assign(session, {
      status: "complete",
      payment_status: "paid",
      url: null,
      customer,
      subscription: subscription.id,
    });
    this.#record("checkout.session.completed", session);
    return subscription;
  }

  expire({ session }) {
    Object.assign(session, { status: "expired", url: null });
    this.#record("checkout.session.expired", session);
  }

  /** `fields` may set `status`, `current_period_start` and the like. */
  subscribe(customer, prices, fields = {}) {
    const start = fields.current_period_start ?? now();
    const subscription = {
      id: newId("sub"),
      object: "subscription",
      customer,
      status: "active",
      created: now(),
      billing_cycle_anchor: start,
      current_period_start: start,
      cancel_at_period_end: false,
      canceled_at: null,
      ended_at: null,
      metadata: {},
      items: this.#items(prices),
      ...fields,
    };
    subscription.current_period_end ??= periodEnd(subscription, start);
    this.subscriptions.push(subscription);
    this.#record("customer.subscription.created", subscription);
    if (subscription.status === "active") this.#invoice("invoice.paid", subscription);
    return subscription;
  }

  /** Changes any fields; `prices` replaces the items. */
  update(subscription, { prices, ...fields }) {
    const wasPaused = subscription.status === "paused";
    Object.assign(subscription, fields, prices && { items: this.#items(prices) });
    this.#record("customer.subscription.updated", subscription);
    if (wasPaused !== (subscription.status === "paused")) {
      this.#record(`customer.subscription.${wasPaused ? "resumed" : "paused"}`, subscription);
    }
  }

  /** Ends the period: the next one is paid for, unless the subscription was set to end. */
  renew(subscription) {
    if (subscription.cancel_at_period_end) return this.cancel(subscription);
    const start = subscription.current_period_end;
    this.update(subscription, {
      status: "active",
      current_period_start: start,
      current_period_end: periodEnd(subscription, start),
    });
    this.#invoice("invoice.paid", subscription);
  }

  failPayment(subscription) {
    this.#invoice("invoice.payment_failed", subscription);
    this.update(subscription, { status: "past_due" });
  }

  cancel(subscription) {
    Object.assign(subscription, { status: "canceled", canceled_at: now(), ended_at: now() });
    this.#record("customer.subscription.deleted", subscription);
  }

  price(id) {
    const { interval = "month", metered = false } = this.prices[id];
    const recurring = { interval, interval_count: 1, usage_type: metered ? "metered" : "licensed" };
    return { id, object: "price", active: true, type: "recurring", recurring };
  }

  #items(prices) {
    const data = prices.map((id) => ({
      id: newId("si"),
      object: "subscription_item",
      price: this.price(id),
      ...(!this.prices[id].metered && { quantity: 1 }),
    }));
    return { object: "list", data, has_more: false };
  }

  #invoice(type, { id, customer }) {
    const status = type === "invoice.paid" ? "paid" : "open";
    this.#record(type, { id: newId("in"), object: "invoice", customer, subscription: id, status });
  }

  #record(type, object) {
    this.events.push({
      id: newId("evt"),
      object: "event",
      api_version: this.webhookVersion,
      created: now(),
      livemode: false,
      type,
      data: { object: render(object, this.webhookVersion) },
    });
  }
}
