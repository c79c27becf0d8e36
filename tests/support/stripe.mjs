// A fake Stripe, written from Stripe's documentation: keys, retries, faults, pages and webhooks.
import { isDeepStrictEqual } from "node:util";
import Stripe from "stripe";
import { html, json, redirect, router, serve } from "./http.mjs";
import { NEW_VERSION, now, StripeAccount } from "./stripe-account.mjs";
import { decode, Refusal, stripeApi } from "./stripe-api.mjs";

export { NEW_VERSION, OLD_VERSION } from "./stripe-account.mjs";

const SECRET_KEY = "sk_test_doorbell";
const WEBHOOK_SECRET = "whsec_doorbell";
const PRICES = {
  price_pro: {},
  price_team: {},
  price_yearly: { interval: "year" },
  price_overage: { metered: true },
};

const serverError = (status, headers) =>
  json({ error: { type: "api_error", message: "Something went wrong." } }, status, headers);
const tooMany = (code, headers) =>
  json({ error: { type: "invalid_request_error", code, message: "Try again." } }, 429, headers);

/** Each gets `work(replacement)`, which carries out the request, and gives the reply. */
const FAULTS = {
  unavailable: () => serverError(503),
  rateLimited: () => tooMany("rate_limit", { "stripe-rate-limited-reason": "global-rate" }),
  lockTimeout: () => tooMany("lock_timeout"),
  /** A restricted key that lacks the permission. */
  forbidden: () => json({ error: { type: "invalid_request_error", message: "No." } }, 403),
  hang: () => new Promise(() => {}),
  /** The work is done, but the connection breaks before the reply. */
  lostReply: (work) => (work(), null),
  /** The work is done, and the reply never comes. */
  hangAfterWork: (work) => (work(), new Promise(() => {})),
  /** A 500 that the request's idempotency key replays from then on. */
  storedError: (work) => work(serverError(500, { "stripe-should-retry": "false" })),
};

/**
 * Gives a `StripeAccount` with a server in front. Put `config` in doorbell's settings, last or
 * before another table. Replies follow `Stripe-Version`, and events follow `webhookVersion`.
 */
export async function startStripe(t, { prices = PRICES, webhookVersion = NEW_VERSION } = {}) {
  const stripe = new StripeAccount({ prices, webhookVersion });
  const api = stripeApi(stripe);
  const replies = new Map();
  const faults = [];
  const holds = new Map();

  function respond(request, replacement) {
    const { method, path, headers, query, form } = request;
    if (headers.authorization !== `Bearer ${SECRET_KEY}`) {
      throw new Refusal("Invalid API Key provided.", { status: 401 });
    }
    const params = decode([...query, ...form]);
    const key = method === "POST" ? headers["idempotency-key"] : undefined;
    if (key?.length > 255) throw new Refusal("An idempotency key is at most 255 characters.");

    const earlier = replies.get(key);
    if (earlier) {
      if (!isDeepStrictEqual(earlier.asked, { path, params })) {
        throw new Refusal("This key was used with other parameters.", {
          type: "idempotency_error",
        });
      }
      return {
        ...earlier.reply,
        headers: { ...earlier.reply.headers, "idempotent-replayed": "true" },
      };
    }
    const version = stripe.replyVersion ?? headers["stripe-version"] ?? stripe.webhookVersion;
    const reply = replacement ?? json(api({ method, path, params, version }));
    if (key) replies.set(key, { asked: { path, params }, reply });
    return reply;
  }

  async function handleApi(request) {
    await holds.get(request.path);
    const work = (replacement) => {
      try {
        return respond(request, replacement);
      } catch (error) {
        if (error instanceof Refusal) return json(error.body, error.status);
        throw error;
      }
    };
    const fault = faults.find(({ times, path }) => times > 0 && request.path.startsWith(path));
    if (!fault) return work();
    fault.times -= 1;
    return FAULTS[fault.kind](work);
  }

  const whileOpen = (handle) => (_, id) => {
    const checkout = stripe.checkouts.find((checkout) => checkout.id === id);
    return checkout?.session.status === "open"
      ? handle(checkout)
      : html("This checkout is over", "");
  };
  const backLink = (url) => (url ? `<a href="${new URL(url).href}">Back</a>` : "");
  const handle = router({
    "GET /pay/:id": whileOpen(({ session }) =>
      html(
        "Checkout",
        `<form method="post"><button>Subscribe</button></form>${backLink(session.cancel_url)}`,
      ),
    ),
    "POST /pay/:id": whileOpen((checkout) => {
      stripe.pay(checkout);
      return redirect(checkout.session.success_url.replace("{CHECKOUT_SESSION_ID}", checkout.id));
    }),
    "GET /portal/:id": ({ query }) => html("Billing portal", backLink(query.get("back"))),
  });
  const server = await serve(t, (request) =>
    request.path.startsWith("/v1/") ? handleApi(request) : handle(request),
  );

  return Object.assign(stripe, server, {
    secretKey: SECRET_KEY,
    webhookSecret: WEBHOOK_SECRET,
    config: `
[stripe]
secret_key = "${SECRET_KEY}"
webhook_secret = "${WEBHOOK_SECRET}"
api_url = "${server.url}"
`,
    /** Set it to shape replies as that version, whatever was asked for. */
    replyVersion: undefined,
    /** Stripe doesn't document whether a repeated identifier gets a 400 or a 200. */
    refuseRepeatedMeterEvents: true,
    /** Spoils API calls under `path` with one of `FAULTS`, so many `times` or until `recover`. */
    fail(kind, { times = Infinity, path = "/v1/" } = {}) {
      if (!FAULTS[kind]) throw new Error(`no such fault: ${kind}`);
      faults.push({ kind, times, path });
    },
    recover: () => faults.splice(0),
    /** Holds back calls to `path`, and gives the function that lets them go on. */
    hold(path) {
      let release;
      holds.set(path, new Promise((resolve) => (release = resolve)));
      return release;
    },
    /** The events since the last call, to deliver in any order, twice, or never. */
    takeEvents: () => stripe.events.splice(0),
    deliver,
  });
}

/**
 * Posts an event to doorbell, and gives the status. Several `secrets` sign it as Stripe does while
 * one is being rolled; `timestamp` is in seconds.
 */
async function deliver(server, event, { secrets = [WEBHOOK_SECRET], timestamp = now() } = {}) {
  const payload = JSON.stringify(event, null, 2);
  const signatures = secrets.map(
    (secret) =>
      Stripe.webhooks.generateTestHeaderString({ payload, secret, timestamp }).split(",")[1],
  );
  const response = await fetch(`${server.url}/webhooks/stripe`, {
    method: "POST",
    redirect: "manual",
    headers: {
      "content-type": "application/json; charset=utf-8",
      "stripe-signature": [`t=${timestamp}`, ...signatures, `v0=${"0".repeat(64)}`].join(","),
    },
    body: payload,
  });
  await response.arrayBuffer();
  return response.status;
}
