// An authenticator app, set up without Chromium.
import assert from "node:assert/strict";
import { appCode } from "../../support/account.mjs";

/** The first code or key that a page shows. */
export const shownValue = (page) => page.text.match(/<code[^>]*>(.*?)<\/code>/)[1];

/** `browser` is a `formBrowser` that is signed in. */
export async function addSecondFactor(browser) {
  const setup = await browser.fill("/account/second-factor", {});
  const done = await browser.submit(setup, { code: await appCode(shownValue(setup)) });
  assert.equal(done.status, 200, done.text);
}
