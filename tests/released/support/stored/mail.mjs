// Mail that was queued while the SMTP server was down.
import assert from "node:assert/strict";
import { NEW_PASSWORD } from "../../../support/account.mjs";
import { formBrowser } from "../../../support/forms.mjs";
import { PASSWORD } from "../../../support/steps.mjs";
import { assertSignedIn } from "../site.mjs";

const NOTIFIED = "notified@example.com";
const UNREACHED = "unreached@example.com";
const LATECOMER = "latecomer@example.com";

export async function storeMail({ server, clock, smtp, signUp, untilNoJob }) {
  const notified = await signUp(NOTIFIED);
  await untilNoJob("queue = 'mail'");
  await smtp.stop();
  await notified.fill("/account/password", { password: NEW_PASSWORD });
  const browser = formBrowser(server);
  const asked = await browser.fill("/signup", { email: UNREACHED, password: PASSWORD });

  async function subjects(address) {
    const mails = (await smtp.mail.all()).filter(({ to }) => to.includes(address));
    return mails.map(({ subject, code }) => subject.replace(code, "CODE"));
  }

  return {
    async "a queued code is delivered, and finishes its sign-up"() {
      // A job stays with the process that took it for 90 seconds, even if that has ended.
      await clock.advance(100);
      const code = await smtp.mail.nextCode(UNREACHED);
      assertSignedIn(await browser.submit(asked, { code }), UNREACHED);
    },
    async "each queued mail is delivered once, and no earlier one again"() {
      await smtp.mail.next(NOTIFIED, /Password changed/);
      // Any repeat is due before this mail.
      await clock.advance(100);
      await signUp(LATECOMER);
      const code = "CODE is your doorbell code";
      assert.deepEqual(await subjects(UNREACHED), [code]);
      assert.deepEqual(await subjects(NOTIFIED), [code, "doorbell: Password changed"]);
    },
  };
}
