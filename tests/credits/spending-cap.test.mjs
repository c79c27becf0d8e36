// The cap that a person sets on their own overage.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertAlert, assertSays, auditTrail, visit } from "../support/account.mjs";
import { assertAccessible } from "../support/browser.mjs";
import { assertFields, MINUTE, OWNER, RESET } from "../support/credits.mjs";
import { startShop } from "../support/shop.mjs";
import { PASSWORD, press, signIn } from "../support/steps.mjs";

/** A subscriber whose 10,000 included credits are spent, with 20,000 of overage ahead. */
async function atTheLimit(t) {
  const shop = await startShop(t);
  const subscription = await shop.buy("flex");
  await shop.owner.spend(10_000);
  return { ...shop, subscription };
}

test("a cap that is saved on the account page bounds what is billed, until it is removed", async (t) => {
  const { server, owner, billed } = await atTheLimit(t);
  const page = await visit(t, server);
  await signIn(page, OWNER);
  const field = page.getByLabel("Spending cap");
  const save = (cap) => field.fill(cap).then(() => press(page, "Save cap"));

  await save("5,000");
  assert.match(await field.inputValue(), /^5,?000$/);
  await assertSays(page, /10,000 of 15,000 credits/);
  assertFields(await owner.me(), { spending_cap: 5000, limit: 15_000, remaining: 5000 });
  assertFields(await owner.spend(5001), { allowed: false, limited_by: "spending_cap" });
  assertFields(await owner.record(9000), { usage: 19_000, overage: 5000, remaining: 0 });

  await save("lots");
  await assertAlert(page, /number/);
  await assertAccessible(page);
  await save("");
  const uncapped = { spending_cap: undefined, limit: 30_000, overage: 9000, remaining: 11_000 };
  assertFields(await owner.me(), uncapped);
  assert.equal(await billed(), 9000);
  assert.equal((await auditTrail(server, "--action", "plan.cap_changed")).length, 2);
});

test("the cap is read as people type it, and a bad or forged form changes nothing", async (t) => {
  const { server, owner, setCap } = await atTheLimit(t);
  for (const [typed, spending_cap, remaining] of [
    [" 5 000 ", 5000, 5000],
    ["0", 0, 0],
    ["1,000,000", 1_000_000, 20_000],
    ["250", 250, 250],
  ]) {
    assert.equal((await setCap(typed)).status, 200);
    assertFields(await owner.me(), { spending_cap, remaining });
  }
  for (const typed of ["-1", "1.5", "1,5", "$5", "5k", "9".repeat(30)]) {
    assert.equal((await setCap(typed)).status, 400, typed);
  }

  const post = { method: "POST", body: new URLSearchParams({ cap: "9" }) };
  assert.equal((await owner.browser.request("/account/cap", post)).status, 403);
  const headers = { authorization: `Bearer ${owner.token}` };
  await fetch(`${server.url}/account/cap`, { ...post, headers });
  await owner.browser.request("/account/cap?cap=9");
  assertFields(await owner.me(), { spending_cap: 250 });
});

test("raising or removing the cap needs a recent sign-in, and lowering it doesn't", async (t) => {
  const { clock, owner, setCap } = await atTheLimit(t);
  await clock.advance(11 * MINUTE);
  for (const cap of ["500", "400"]) assert.equal((await setCap(cap)).url.pathname, "/account");
  assert.equal((await setCap("")).url.pathname, "/login");
  const login = await setCap("401");
  assert.equal(login.url.pathname, "/login");
  assertFields(await owner.me(), { spending_cap: 400 });

  const form = await owner.browser.submit(login, { email: OWNER, password: PASSWORD });
  assert.match(form.text, /Save cap/);
  await owner.browser.submit(form, { cap: "401" }, "/account/cap");
  assertFields(await owner.me(), { spending_cap: 401 });
});

test("lowering the cap doesn't undo an open hold, which is billed for no more than it held", async (t) => {
  const { owner, settle, setCap, billed } = await atTheLimit(t);
  await setCap("1000");
  const held = await owner.hold(800);
  await setCap("100");
  assertFields(await owner.spend(1), { allowed: false, held: 800, remaining: 0 });
  assertFields(await settle(held, 900), { usage: 10_900, overage: 800, held: 0, remaining: 0 });
  assertFields(await owner.record(50), { usage: 10_950, overage: 800 });
  assert.equal(await billed(), 800);
});

test("lowering the cap around each piece of work makes none of it free", async (t) => {
  const { clock, owner, settle, setCap, billed } = await atTheLimit(t);
  const held = await owner.hold(200, { ttl: 1 });
  await setCap("0");
  await clock.advance(2);
  assertFields(await settle(held, 250), { usage: 10_250, overage: 200 });
  assertFields(await owner.record(350), { usage: 10_600, overage: 200 });

  await setCap("300");
  assertFields(await owner.me(), { usage: 10_600, overage: 300, remaining: 0 });
  const paid = (await owner.ledger()).entries.findLast(({ kind }) => kind === "overrun_paid");
  assertFields(paid.change, { overage: 100, overrun: -100 });
  await setCap("1000");
  assertFields(await owner.me(), { usage: 10_600, overage: 600, remaining: 400 });
  assert.equal(await billed(), 600);
});

test("a cap leaves grants spendable, and applies afresh in each period", async (t) => {
  const { clock, stripe, owner, subscription, hear, setCap } = await atTheLimit(t);
  await owner.spend(500);
  await setCap("200");
  assertFields(await owner.check(), { allowed: false, overage: 500, limit: 10_500, remaining: 0 });
  assertFields(await owner.grant(30), { remaining: 30 });

  await clock.set(RESET);
  stripe.renew(subscription);
  await hear();
  assertFields(await owner.spend(10_200), { allowed: true, overage: 200, remaining: 0 });
});

test("the form is shown only where overage applies or a cap is set", async (t) => {
  const { stripe, owner, buy, hear, setCap } = await startShop(t);
  const hasForm = async () => (await owner.browser.request("/account")).text.includes("Save cap");
  assert.equal(await hasForm(), false);
  const subscription = await buy("flex");
  assert.equal(await hasForm(), true);
  await setCap("100");
  stripe.cancel(subscription);
  await hear();
  assertFields(await owner.show(), { plan: "free", spending_cap: 100, limit: 1500 });
  assert.equal(await hasForm(), true);
  await setCap("");
  assert.equal(await hasForm(), false);
});
