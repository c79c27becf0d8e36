// Accounts with an email and a password.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertAlert,
  assertSays,
  assertSignedOut,
  startPasswordReset,
  me,
  NEW_PASSWORD,
  OTHER,
  OWNER,
  startLogin,
  visit,
  withPassword,
} from "../support/account.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startRogueOidc } from "../support/oidc.mjs";
import { heading, logIn, PASSWORD, press, signIn, signUp, submit } from "../support/steps.mjs";

const exists = async (server, email) => (await server.admin("users", "list")).includes(email);

for (const javaScriptEnabled of [true, false]) {
  const script = javaScriptEnabled ? "on" : "off";
  test(`a new user signs up and approves a terminal, with JavaScript ${script}`, async (t) => {
    const server = await startServer(t);
    const laptop = await terminal(t, server);
    const login = await startLogin(laptop);
    const page = await visit(t, server, login.url, { javaScriptEnabled });

    await signUp(page, server, OWNER);
    assert.equal(await page.locator("code").innerText(), login.code);
    await press(page, "Approve");
    await heading(page, "You're signed in");
    assert.equal((await login.event("signed_in")).user.email, OWNER);
    assert.match((await laptop.run(["whoami"])).stdout, /owner@example\.com/);

    await press(page, "Your account");
    await press(page, "Sign out");
    await assertSignedOut(page);
    await signIn(page, OWNER);
    await heading(page, "Your account");
  });
}

test("a weak password is refused with a reason, and what was typed is kept", async (t) => {
  const server = await startServer(t);
  const page = await visit(t, server, "/signup");
  for (const [password, reason] of [
    ["kq7#z", /too short.*8 characters/],
    ["password123", /too easy to guess.*common/],
    [OWNER, /too easy to guess/],
    ["x".repeat(1025), /1,024 characters at most/],
  ]) {
    await submit(page, { email: OWNER, password }, "Create account");
    await assertAlert(page, reason);
    assert.equal(await page.getByLabel("Email").inputValue(), OWNER);
  }
  assert.deepEqual(await server.mail.all(), []);
});

test("no account exists until the code is typed into the browser that began the sign-up", async (t) => {
  const server = await startServer(t);
  const [browser, another] = [formBrowser(server), formBrowser(server)];
  const codePage = await browser.fill("/signup", { email: OWNER, password: PASSWORD });
  const code = await server.mail.nextCode(OWNER);

  const elsewhere = await another.submit(await another.request("/login"), { code }, codePage.url);
  assert.match(elsewhere.text, /This step has expired/);
  assert.equal(await exists(server, OWNER), false);
  await browser.submit(codePage, { code });
  assert.equal(await exists(server, OWNER), true);
});

test("no page reveals whether an email address has an account", async (t) => {
  const server = await startServer(t);
  await formBrowser(server).signUp(OWNER);
  const stranger = formBrowser(server);
  for (const path of ["/login", "/signup", "/forgot"]) {
    async function responseFor(email) {
      const { status, text } = await stranger.fill(path, { email, password: NEW_PASSWORD });
      return [status, text.replaceAll(email, "")];
    }
    assert.deepEqual(await responseFor(OWNER), await responseFor(OTHER));
  }
  await server.mail.next(OWNER, /already have/);
  await server.mail.next(OTHER, /No doorbell account/);
});

test("five wrong guesses invalidate an emailed code", async (t) => {
  const server = await startServer(t);
  const browser = formBrowser(server);
  const codePage = await browser.fill("/signup", { email: OWNER, password: PASSWORD });
  for (let tries = 1; tries <= 5; tries++) {
    const { text } = await browser.submit(codePage, { code: "BBBB-BBBB" });
    assert.match(text, tries < 5 ? /isn't right/ : /Ask for a new code\./);
  }
  await browser.submit(codePage, { code: await server.mail.nextCode(OWNER) });
  assert.equal(await exists(server, OWNER), false);
});

test("email addresses and codes work however they are typed or pasted", async (t) => {
  const server = await startServer(t);
  const page = await visit(t, server, "/signup");
  await submit(page, { email: " Owner@Example.COM\u00a0", password: PASSWORD }, "Create account");
  const code = await server.mail.nextCode(OWNER);
  await submit(page, { code: ` ${code.toLowerCase().replace("-", " ")} ` }, "Continue");
  await press(page, "Sign out");
  await signIn(page, `Owner <${OWNER}>`);
  await heading(page, "Your account");

  const login = await startLogin(await terminal(t, server));
  for (const dash of ["", "–", " - "]) {
    await page.goto("/device");
    await submit(
      page,
      { code: `${login.code.toLowerCase().replace("-", dash)}\u200b` },
      "Continue",
    );
    assert.equal(await page.locator("code").innerText(), login.code);
  }
  await page.goto(`${login.url}).`);
  await press(page, "Approve");
  await login.event("signed_in");
});

test("the password from a stranger's unfinished sign-up never opens the owner's account", async (t) => {
  const rogue = await startRogueOidc(t, { claims: { email: OTHER } });
  const server = await startServer(t, { config: rogue.config });
  const stranger = formBrowser(server);
  for (const [email, ownerSignsUp] of [
    [OWNER, () => formBrowser(server).signUp(OWNER)],
    [OTHER, () => formBrowser(server).request("/auth/start/rogue")],
  ]) {
    await stranger.fill("/signup", { email, password: NEW_PASSWORD });
    await server.mail.nextCode(email);
    assert.equal((await ownerSignsUp()).url.pathname, "/account");
    assert.match((await stranger.signIn(email, NEW_PASSWORD)).text, /don't match an account/);
  }
});

test("with passwords off, no page offers one and the old ones stop working", async (t) => {
  const rogue = await startRogueOidc(t);
  const server = await startServer(t);
  await formBrowser(server).signUp(OWNER);
  await server.restart({ config: `accounts.passwords = false\n${rogue.config}` });

  const page = await visit(t, server);
  assert.doesNotMatch(await page.locator("main").innerText(), /password|Create account/i);
  for (const path of ["/signup", "/forgot"]) {
    assert.equal((await formBrowser(server).request(path)).status, 404);
  }
  assert.match((await formBrowser(server).signIn(OWNER)).text, /Passwords are turned off/);
  await press(page, "Continue with Rogue ID");
  await heading(page, "Your account");
  assert.doesNotMatch(await page.locator("#security").innerText(), /password/i);
});

test("allowed_domains applies to sign-up, providers and a change of email", async (t) => {
  const rogue = await startRogueOidc(t, { claims: { email: "owner@example.org" } });
  const config = `accounts.allowed_domains = ["example.com"]\n${rogue.config}`;
  const server = await startServer(t, { config });
  const browser = formBrowser(server);
  const refusal = /Accounts here are for addresses at example\.com/;

  for (const email of ["a@example.org", "a@sub.example.com", "a@example.com.example.org"]) {
    assert.match((await browser.fill("/signup", { email, password: PASSWORD })).text, refusal);
  }
  assert.match((await browser.request("/auth/start/rogue")).text, refusal);
  await browser.signUp(OWNER);
  assert.match((await browser.fill("/account/email", { email: "a@example.org" })).text, refusal);
});

test("a password reset revokes every session and token, but keeps the terminal's pending login", async (t) => {
  const server = await startServer(t);
  const [oldBrowser, oldLaptop] = [formBrowser(server), await terminal(t, server)];
  await oldBrowser.signUp(OWNER);
  await logIn(oldLaptop, oldBrowser);
  const token = await server.admin("tokens", "create", OWNER);

  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url);
  await startPasswordReset(page, server);
  await submit(page, { password: "qwertyuiop" }, "Save password");
  await assertAlert(page, /too easy/);
  await submit(page, { password: NEW_PASSWORD }, "Save password");
  await assertSays(page, new RegExp(login.code));
  await press(page, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);

  assert.equal((await oldLaptop.run(["whoami"])).code, 4);
  assert.equal((await me(server, token)).status, 401);
  assert.equal((await oldBrowser.request("/account")).url.pathname, "/login");
  await assertAlert(await withPassword(t, server), /don't match/);
  await heading(await withPassword(t, server, NEW_PASSWORD), "Your account");
  await server.mail.next(OWNER, /Password reset/);
});
