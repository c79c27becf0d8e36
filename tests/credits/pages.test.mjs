// Holds, windows, grants and labels on the account page, in the console and in the data export.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setUpApp, visit } from "../support/account.mjs";
import { assertAccessible } from "../support/browser.mjs";
import { assertFields, OTHER, OWNER, startMetered } from "../support/credits.mjs";
import { startShop } from "../support/shop.mjs";
import { press, signIn, submit } from "../support/steps.mjs";

const PLANS = '[plans.free]\ncredits = 9000\nwindows = [{ credits = 4000, every = "5h" }]';
const MARKUP = "<img src=x>&amp;";

async function useEverything(payer) {
  await payer.grant(777, { expires_at: "2027-06-15", note: "Launch offer" });
  await payer.grant(888, { expires_at: "never" });
  await payer.spend(1200, { label: "w".repeat(64) });
  await payer.spend(34, { label: MARKUP });
  await payer.hold(321);
}

const usageOn = (page) => page.locator("section").filter({ hasText: "Plan and usage" });

async function assertShowsEverything(page) {
  const text = await usageOn(page).innerText();
  for (const pattern of [
    /1,234 of 10,665 credits/,
    /321 held/,
    /1,234 of 4,000/,
    /5 hours/,
    /15 Jun 2027.*\s777/,
    /never.*\s888/i,
    /w{64}\s*1,200/,
    /<img src=x>&amp;\s*34/,
  ]) {
    assert.match(text, pattern);
  }
  assert.equal(await usageOn(page).getByRole("progressbar").count(), 2);
  await page.setViewportSize({ width: 360, height: 740 });
  assert.ok((await page.evaluate("document.documentElement.scrollWidth")) <= 360);
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    await assertAccessible(page);
  }
}

test("the account page and the console show holds, windows, grants and labels", async (t) => {
  const { server, owner, account } = await startMetered(t, PLANS, { signUp: true });
  const other = await account(OTHER);
  const page = await visit(t, server);
  await signIn(page, OWNER);
  assert.doesNotMatch(await usageOn(page).innerText(), /held|label|grant/i);

  await t.test("the account page", async () => {
    await useEverything(owner);
    await page.reload();
    await assertShowsEverything(page);
  });

  await t.test("the console, whose grants take an expiry and a note", async () => {
    await useEverything(other);
    await setUpApp(page);
    await server.admin("users", "promote", OWNER);
    await page.goto("/admin");
    await press(page, OTHER);
    await assertShowsEverything(page);

    await page.locator("select[name=expires]").selectOption("never");
    await submit(page, { credits: "12", note: "For the outage" }, "Grant");
    assertFields((await other.show()).grants.at(-1), { credits: 900, expires_at: null });
    assertFields((await other.ledger()).entries.at(-1), { note: "For the outage" });
  });
});

test("the account page shows the overage that was billed, and the eight largest labels", async (t) => {
  const { owner, buy } = await startShop(t);
  await buy("flex");
  for (let n = 1; n <= 9; n++) await owner.spend(300 * n, { label: `model-${n}` });
  const { text } = await owner.browser.request("/account");
  assert.match(text, /3,500/);
  const largest = [9, 8, 7, 6, 5, 4, 3, 2].map((n) => `model-${n}`);
  assert.deepEqual([...new Set(text.match(/model-\d/g))], largest);
});

test("the data export has the labels and the ledger", async (t) => {
  const { owner } = await startMetered(t, PLANS, { signUp: true });
  await useEverything(owner);
  const { usage, ledger } = JSON.parse((await owner.submit("/account/export", {})).text);
  assert.deepEqual(Object.fromEntries(usage.map(({ label, credits }) => [label, credits])), {
    [MARKUP]: 34,
    ["w".repeat(64)]: 1200,
  });
  assert.equal(JSON.stringify(ledger).match(/"granted"/g).length, 2);
  assert.match(JSON.stringify(ledger), /Launch offer/);
});
