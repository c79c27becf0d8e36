// Signing in through a real OpenID provider and a fake GitHub, and connecting them to an account.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertAlert,
  assertSays,
  assertSignedOut,
  startPasswordReset,
  NEW_PASSWORD,
  newAccount,
  OTHER,
  OWNER,
  row,
  startLogin,
  visit,
} from "../support/account.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startGithub } from "../support/github.mjs";
import { startOidc } from "../support/oidc.mjs";
import { heading, logIn, PASSWORD, press, signIn, submit } from "../support/steps.mjs";

const githubEmail = (email, more) => ({ email, primary: false, verified: true, ...more });

async function setUp(t) {
  const accounts = { owner: { email: OWNER, email_verified: true, name: "The Owner" } };
  const oidc = await startOidc(t, { accounts });
  const github = await startGithub(t, { emails: [githubEmail(OWNER, { primary: true })] });
  const server = await startServer(t, { config: oidc.config + github.config });
  oidc.register(server.url);
  github.register(server.url);
  return { server, oidc, github };
}

async function throughOidc(page, account = "owner") {
  await press(page, "Continue with Example ID");
  await submit(page, { account }, "Allow");
}

async function throughGithub(page) {
  await press(page, "Continue with GitHub");
  await press(page, "Authorize");
}

/** The same without Chromium, in a fresh browser. Gives the page that it ends on. */
const githubSignIn = (server) =>
  formBrowser(server).fill("/auth/start/github", { decision: "allow" });

test("a terminal's login survives a sign-in through an OpenID provider", async (t) => {
  const { server } = await setUp(t);
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url, { javaScriptEnabled: false });
  await throughOidc(page);
  assert.equal(page.url(), login.url.replace("/login", "/onboard"));
  await press(page, "Approve");
  const { user } = await login.event("signed_in");
  assert.deepEqual([user.email, user.name], [OWNER, "The Owner"]);
});

test("after switching accounts, the provider asks the user to sign in again", async (t) => {
  const { server, oidc } = await setUp(t);
  oidc.accounts.other = { email: OTHER, email_verified: true };
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url);
  await throughOidc(page, "other");
  await press(page, "Use another account");
  await throughOidc(page, "owner");
  await press(page, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("two logins in two tabs, both through a provider, each approve their own", async (t) => {
  const { server } = await setUp(t);
  const kept = await startLogin(await terminal(t, server));
  const denied = await startLogin(await terminal(t, server));
  const first = await visit(t, server, kept.url);
  const second = await first.context().newPage();
  await second.goto(denied.url);
  for (const tab of [first, second]) await press(tab, "Continue with GitHub");
  for (const tab of [second, first]) await press(tab, "Authorize");

  await assertSays(first, new RegExp(kept.code));
  await assertSays(second, new RegExp(denied.code));
  await press(second, "Deny");
  await press(first, "Approve");
  assert.deepEqual([(await kept.finished()).code, (await denied.finished()).code], [0, 3]);
});

test("cancelling at a provider is reported, and the login stays pending", async (t) => {
  const { server } = await setUp(t);
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url);
  for (const label of ["Example ID", "GitHub"]) {
    await press(page, `Continue with ${label}`);
    await press(page, "Cancel");
    await assertAlert(page, new RegExp(`${label} was cancelled`));
  }
  await throughGithub(page);
  await press(page, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("a provider that gives no name and no email address leads to an emailed code", async (t) => {
  const { server, oidc } = await setUp(t);
  oidc.accounts.owner = {};
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url);
  await throughOidc(page);
  await submit(page, { email: OWNER }, "Send code");
  await submit(page, { code: await server.mail.nextCode(OWNER) }, "Continue");
  await press(page, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("a verified, deliverable address is chosen from a GitHub user's emails", async (t) => {
  const { server, github } = await setUp(t);
  github.user.email = "public@example.com";
  github.emails = [
    githubEmail("1+owner@users.noreply.github.com", { primary: true }),
    ...Array.from({ length: 100 }, (_, n) => githubEmail(`${n}@example.com`, { verified: false })),
    githubEmail(OWNER),
    githubEmail("unproved@example.com", { verified: false }),
  ];
  assert.match((await githubSignIn(server)).text, /Your account[^]*owner@example\.com/);
});

test("only five pages of a GitHub user's emails are read", async (t) => {
  const { server, github } = await setUp(t);
  for (let n = 0; n < 700; n++) github.emails.push(githubEmail(`${n}@example.com`));
  await githubSignIn(server);
  assert.equal(github.requests.filter(({ path }) => path.endsWith("/user/emails")).length, 5);
});

test("each GitHub error leads to a page that says what to do", async (t) => {
  const { server, github } = await setUp(t);
  for (const [change, message] of [
    [{ grantedScopes: [] }, /didn't share a verified address/],
    [{ emails: [githubEmail(OWNER, { primary: true, verified: false })] }, /Verify your email/],
    [{ tokenError: "bad_verification_code" }, /didn't accept this sign-in\. Try again/],
    [{ tokenError: "incorrect_client_credentials" }, /GitHub isn't answering as it should/],
    [{ apiFailure: 502 }, /GitHub isn't answering as it should/],
  ]) {
    const before = { ...github };
    Object.assign(github, change);
    assert.match((await githubSignIn(server)).text, message);
    Object.assign(github, before);
  }
  assert.match(server.log, /incorrect_client_credentials/);

  Object.assign(github, { pkce: false, expiringTokens: true });
  assert.equal((await githubSignIn(server)).url.pathname, "/account");
});

test("the account follows the provider's subject, not the email address", async (t) => {
  const { server, oidc } = await setUp(t);
  const laptop = await terminal(t, server);
  const before = await visit(t, server);
  await throughOidc(before);
  const { id } = await logIn(laptop, before);

  oidc.accounts.successor = { ...oidc.accounts.owner };
  oidc.accounts.owner.email = "renamed@example.com";
  const after = await visit(t, server);
  await throughOidc(after);
  assert.equal((await logIn(laptop, after)).id, id);

  const successor = await visit(t, server);
  await throughOidc(successor, "successor");
  await assertSays(successor, /already has an account/);
  await assertSignedOut(successor);
});

test("a provider with a matching email is connected only after the account's owner signs in", async (t) => {
  const { server } = await setUp(t);
  await formBrowser(server).signUp(OWNER);
  await formBrowser(server).signUp(OTHER);
  const login = await startLogin(await terminal(t, server));
  const page = await visit(t, server, login.url);
  await throughGithub(page);
  await assertSays(page, /already has an account/);
  await signIn(page, OTHER);
  await assertSays(page, /already has an account/);
  await signIn(page, OWNER);
  assert.equal((await githubSignIn(server)).url.pathname, "/login");

  await press(page, "Connect GitHub");
  await press(page, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
  assert.equal((await githubSignIn(server)).url.pathname, "/account");
});

test("a provider is connected and disconnected on the account page", async (t) => {
  const { server, github } = await setUp(t);
  async function connect(page) {
    await row(page, "GitHub").getByRole("button", { name: "Connect" }).click();
    await github.signIn(page);
  }
  github.emails = [githubEmail("work@example.com", { primary: true })];
  const page = await newAccount(t, server);
  await connect(page);
  await page.getByText("The provider is connected.").waitFor();
  assert.match((await githubSignIn(server)).text, /owner@example\.com/);
  await server.mail.next(OWNER, /Provider connected/);

  const other = await newAccount(t, server, OTHER);
  await connect(other);
  await other.getByText("already connected to an account").waitFor();

  await press(page, "Disconnect");
  await server.mail.next(OWNER, /Provider disconnected/);
  assert.doesNotMatch((await githubSignIn(server)).text, /owner@example\.com/);
});

test("the last sign-in method can't be disconnected", async (t) => {
  const { server } = await setUp(t);
  const page = await visit(t, server);
  await throughGithub(page);
  await press(page, "Disconnect");
  await assertSays(page, /last way to sign in/);

  await press(page, "Continue");
  await press(page, "Set password");
  await submit(page, { password: PASSWORD }, "Save password");
  await press(page, "Disconnect");
  await press(page, "Sign out");
  await signIn(page, OWNER);
  await heading(page, "Your account");
});

test("a password reset disconnects a provider that an intruder may have added", async (t) => {
  const { server, github } = await setUp(t);
  github.emails = [githubEmail(OTHER, { primary: true })];
  const intruder = await newAccount(t, server);
  await row(intruder, "GitHub").getByRole("button", { name: "Connect" }).click();
  await github.signIn(intruder);
  await server.mail.next(OWNER, /Provider connected/);

  const page = await visit(t, server);
  await startPasswordReset(page, server);
  assert.ok(await page.getByLabel(/GitHub/).isChecked());
  await submit(page, { password: NEW_PASSWORD }, "Save password");
  assert.doesNotMatch((await githubSignIn(server)).text, /owner@example\.com/);
});
