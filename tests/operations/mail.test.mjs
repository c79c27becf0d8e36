// Mail, through a real SMTP server.
import assert from "node:assert/strict";
import { test } from "node:test";
import { appCode, NEW_PASSWORD, OWNER } from "../support/account.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startSmtp } from "../support/smtp.mjs";
import { logIn, PASSWORD } from "../support/steps.mjs";
import { until } from "../support/wait.mjs";

const settings = (url) => `
name = "Café CLI"
[mail]
smtp_url = "${url}"
from = "Café <login@example.com>"
`;

async function setUp(t, options) {
  const smtp = await startSmtp(t, options);
  return { smtp, server: await startServer(t, { config: settings(smtp.url), env: smtp.env }) };
}

const askForCode = (browser) => browser.fill("/signup", { email: OWNER, password: PASSWORD });
const deliveryFailed = (server) => until("a failure", () => /tried again/.test(server.log));

for (const security of ["none", "starttls", "tls"]) {
  test(`a code arrives by SMTP, with security: ${security}`, async (t) => {
    const { server, smtp } = await setUp(t, { security });
    const browser = formBrowser(server);
    const codePage = await askForCode(browser);
    const mail = await smtp.mail.next(OWNER);

    assert.deepEqual(mail.envelope, { from: "login@example.com", to: [OWNER] });
    assert.deepEqual(
      [mail.from.name, mail.subject],
      ["Café", `${mail.code} is your Café CLI code`],
    );
    for (const name of ["date", "message-id"]) assert.ok(mail.headers.some((h) => h.key === name));
    assert.ok(mail.text.includes(mail.code));
    assert.equal((await browser.submit(codePage, { code: mail.code })).url.pathname, "/account");
    assert.deepEqual(await server.mail.all(), []);
  });
}

test("nothing is sent to a mail server whose certificate isn't trusted", async (t) => {
  const smtp = await startSmtp(t, { security: "starttls" });
  const server = await startServer(t, { config: settings(smtp.url) });
  await askForCode(formBrowser(server));
  await deliveryFailed(server);
  assert.match(server.log, /certificate/i);
  assert.doesNotMatch(server.log, /p@ss|p%40ss/);
  assert.deepEqual(await smtp.mail.all(), []);
});

test("a queued email survives an SMTP outage and a restart of doorbell", async (t) => {
  const { server, smtp } = await setUp(t);
  await smtp.stop();
  const browser = formBrowser(server);
  const codePage = await askForCode(browser);
  await deliveryFailed(server);
  await server.stop();
  await smtp.start();
  await server.start();

  // An email that was being sent at the moment of the stop is retried after 90 seconds.
  const mail = await until("the mail", async () => (await smtp.mail.all())[0], { timeout: 120e3 });
  assert.equal((await browser.submit(codePage, { code: mail.code })).url.pathname, "/account");
});

test("the owner is notified of a new browser or terminal, and not of a known one", async (t) => {
  const { server, smtp } = await setUp(t);
  const [browser, laptop] = [formBrowser(server), await terminal(t, server)];
  await browser.submit(await browser.signUp(OWNER, smtp), {}, "/logout");
  await browser.signIn(OWNER);
  await logIn(laptop, browser);
  await logIn(laptop, browser);
  assert.match((await smtp.mail.next(OWNER, /New sign-in/)).text, /Device: .*doorbell/);

  await formBrowser(server, { "user-agent": "(Windows NT 10.0) Firefox/140.0" }).signIn(OWNER);
  const { text } = await smtp.mail.next(OWNER, /New sign-in/);
  assert.match(text, /Firefox \(Windows\)[^]*From: +127\.0\.0\.1/);
  assert.ok(text.includes(`${server.url}/account`));
  const all = await smtp.mail.all();
  assert.equal(all.filter(({ subject }) => /New sign-in/.test(subject)).length, 2);
});

test("the owner is notified of each change to the account's sign-in methods", async (t) => {
  const { server, smtp } = await setUp(t);
  const browser = formBrowser(server);
  const account = await browser.signUp(OWNER, smtp);
  const told = (subject) => smtp.mail.next(OWNER, subject);
  const shown = ({ text }) => text.match(/<code[^>]*>([^<]+)/)[1];

  await browser.fill("/account/password", { password: NEW_PASSWORD });
  await told(/Password changed/);
  await browser.fill("/account/token", { name: "CI" });
  await told(/API token created/);
  const setup = await browser.fill("/account/second-factor", {});
  await browser.submit(setup, { code: await appCode(shown(setup)) });
  await told(/Second factor added/);
  const code = shown(await browser.fill("/account/recovery-codes", {}));
  await told(/New recovery codes/);
  const another = formBrowser(server);
  await another.submit(await another.signIn(OWNER, NEW_PASSWORD), { code });
  await told(/Recovery code used/);
  await browser.submit(account, {}, "/account/app/remove");
  await told(/Second factor removed/);
  await server.admin("users", "reset-mfa", OWNER);
  assert.match((await told(/Second factors reset/)).text, /By: +an operator/);
});
