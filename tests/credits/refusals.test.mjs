// What a refusal tells the caller: the limit in the way, how long to wait, and where to pay.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertFields, DAY, HOUR, startMetered } from "../support/credits.mjs";
import { startShop } from "../support/shop.mjs";

const WINDOWS = `
[plans.free]
credits = 1500
windows = [{ credits = 400, every = "5h" }, { credits = 600, every = "7d" }]
`;

const ANONYMOUS = `
[plans.anonymous]
credits = 100
windows = [{ credits = 50, every = "1h" }]
[anonymous]
fingerprints_per_address = 1
`;

/** Asks for `cost` as a charge, as a hold and through forward auth, and expects one answer. */
async function assertRefused(payer, cost, expected) {
  const { limited_by, retry_after, upgrade_url } = expected;
  const charge = await payer.spend(cost);
  const { message } = charge;
  const refusal = {
    allowed: false,
    reason: "quota_exceeded",
    limited_by,
    retry_after,
    upgrade_url,
  };
  assertFields(charge, refusal);
  assertFields(await payer.hold(cost), refusal);
  assert.match(message, /^[A-Z][^\p{Cc}]+$/u);
  assert.match(message, expected.message);
  if (upgrade_url) assert.ok(message.includes(upgrade_url), message);

  const { status, headers, body } = await payer.forwardAuth(`cost=${cost}`);
  assert.deepEqual([status, headers.get("retry-after")], [429, `${retry_after}`]);
  const detail = limited_by === "period" ? "This period's credits are spent." : message;
  assertFields(body, { code: "quota_exceeded", limited_by, upgrade_url, message, detail });
}

test("spent credits are limited by the period, until it ends", async (t) => {
  const { clock, owner } = await startMetered(t);
  await owner.spend(1490);
  await clock.advance(HOUR);
  const expected = { limited_by: "period", retry_after: 30 * DAY - HOUR, message: /credits/ };
  await assertRefused(owner, 11, expected);
  await owner.hold(10);
  await assertRefused(owner, 11, expected);
  await clock.advance(expected.retry_after);
  assert.equal((await owner.spend(11)).allowed, true);
});

test("held credits are limited by the holds, until the next expiry or for 10 seconds", async (t) => {
  const { clock, owner } = await startMetered(t);
  await owner.hold(1000);
  await owner.hold(500, { ttl: 60 });
  await assertRefused(owner, 100, { limited_by: "holds", retry_after: 10, message: /./ });
  await clock.advance(56);
  await assertRefused(owner, 100, { limited_by: "holds", retry_after: 4, message: /./ });
  await clock.advance(4);
  assert.equal((await owner.spend(100)).allowed, true);
});

test("a window's refusal counts to the last reset among the windows in the way", async (t) => {
  const { clock, owner } = await startMetered(t, WINDOWS);
  const unopened = { limited_by: "window", retry_after: 5 * HOUR, message: /credits|limit/ };
  await assertRefused(owner, 401, unopened);
  await owner.spend(400);
  await clock.advance(HOUR);
  const window = { limited_by: "window", message: /credits|limit/ };
  await assertRefused(owner, 200, { ...window, retry_after: 4 * HOUR });
  await assertRefused(owner, 201, { ...window, retry_after: 7 * DAY - HOUR });
  const period = { limited_by: "period", retry_after: 30 * DAY - HOUR, message: /credits/ };
  await assertRefused(owner, 1101, period);

  const { status, headers } = await owner.forwardAuth("cost=1&proxy=nginx");
  const sent = [status, headers.get("x-doorbell-status"), headers.get("retry-after")];
  assert.deepEqual(sent, [403, "429", `${4 * HOUR}`]);
});

test("when a fingerprint and its network are both short, the longer limit is named", async (t) => {
  const { clock, visitor } = await startMetered(t, ANONYMOUS);
  await visitor("first").spend(50);
  await clock.advance(HOUR);
  await visitor("second").spend(50);
  const period = { limited_by: "period", retry_after: 30 * DAY - 10 * HOUR };
  assertFields(await visitor("second").spend(1), period);
  assertFields(await visitor("second", "192.0.2.2").spend(1), { limited_by: "window" });
});

test("a link to upgrade is given only where buying a plan would help", async (t) => {
  const { server, stripe, owner, visitor, settle, buy, hear, setCap } = await startShop(t);
  const upgrade_url = `${server.url}/account/upgrade?user=${owner.id}`;
  const period = { limited_by: "period", retry_after: 30 * DAY, message: /credits/ };
  await assertRefused(owner, 1501, { ...period, upgrade_url });
  const anonymous = { limited_by: "period", retry_after: 30 * DAY - 9 * HOUR };
  assertFields(await visitor("laptop").spend(751), { ...anonymous, upgrade_url: undefined });

  const held = await owner.hold(1500);
  await assertRefused(owner, 1, { limited_by: "holds", retry_after: 10, message: /./ });
  await settle(held, 0);
  await owner.setPlan("free");
  await assertRefused(owner, 1501, period);
  await owner.setPlan(null);

  const subscription = await buy("paced");
  await owner.spend(600);
  const window = { limited_by: "window", retry_after: 5 * HOUR, message: /credits|limit/ };
  await assertRefused(owner, 1, { ...window, upgrade_url });

  stripe.update(subscription, { prices: ["price_max", "price_overage"] });
  await hear();
  await owner.spend(19_400);
  await assertRefused(owner, 20_001, period);
  await setCap("100");
  await assertRefused(owner, 101, { ...period, limited_by: "spending_cap", message: /cap/ });
  await assertRefused(owner, 20_001, period);
});

test("no other reply gains the fields of a spent quota", async (t) => {
  const { owner } = await startMetered(t, "[plans.slow]\ncredits = 9\nrequests_per_minute = 1");
  const plain = { limited_by: undefined, message: undefined, upgrade_url: undefined };
  const premium = await owner.check({ feature: "premium" });
  assertFields(premium, { ...plain, reason: "feature_not_in_plan", retry_after: undefined });
  await owner.setPlan("slow");
  assertFields(await owner.spend(1), { ...plain, allowed: true, retry_after: undefined });
  assertFields(await owner.spend(1), { ...plain, reason: "rate_limited" });
});
