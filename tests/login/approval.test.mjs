// The approval page, and the protections that every page has.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  assertAlert,
  assertSays,
  auditTrail,
  newAccount,
  OTHER,
  OWNER,
  requestLogin,
  setUpPasskey,
  startLogin,
  visit,
} from "../support/account.mjs";
import { openBrowser } from "../support/browser.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { html, serve } from "../support/http.mjs";
import { openSocket } from "../support/socket.mjs";
import { heading, logIn, PASSWORD, press, signIn, submit } from "../support/steps.mjs";
import { until } from "../support/wait.mjs";

const BEHIND_PROXY = `trusted_proxies = ["127.0.0.1/32"]`;
const from = (ip) => ({ "x-forwarded-for": ip });
const decisions = async (server) =>
  (await auditTrail(server, "--action", "login."))
    .map(({ action }) => action)
    .filter((action) => action !== "login.collected");

test("fetching a login link neither decides the login nor uses the link up, even when signed in", async (t) => {
  const server = await startServer(t);
  const owner = formBrowser(server);
  await owner.signUp(OWNER);
  const login = await startLogin(await terminal(t, server));
  const { url, text } = await owner.request(login.url);
  const hidden = [...text.matchAll(/name="(csrf|account)" value="([^"]*)"/g)];
  const filledIn = `${url}&decision=approve&${hidden.map(([, k, v]) => `${k}=${v}`).join("&")}`;

  for (const fetcher of [formBrowser(server), owner]) {
    for (const link of [login.url, url, filledIn]) {
      await fetcher.request(link);
      await fetcher.request(link, { method: "HEAD" });
    }
  }
  assert.deepEqual(await decisions(server), []);
  await owner.approve(login.url);
  await login.event("signed_in");
});

test("the first decision stands, and a stale tab says which it was", async (t) => {
  const server = await startServer(t);
  const first = await newAccount(t, server);
  const second = await first.context().newPage();
  for (const [one, another, told, exitCode] of [
    ["Approve", "Approve", /was approved/, 0],
    ["Approve", "Deny", /was approved/, 0],
    ["Deny", "Approve", /was denied/, 3],
  ]) {
    const login = await startLogin(await terminal(t, server));
    await first.goto(login.url);
    await second.goto(login.url);
    await press(first, one);
    await press(second, another);
    await assertSays(second, told);
    assert.equal((await login.finished()).code, exitCode);
    await first.goBack();
    await assertSays(first, told);
  }
  assert.deepEqual(await decisions(server), ["login.approved", "login.approved", "login.denied"]);
});

test("a user whose link expires during sign-up stays signed in, and is told what to do", async (t) => {
  const server = await startServer(t, { config: `login.code_ttl = "2s"` });
  const { login_url } = await requestLogin(server);
  const page = await visit(t, server, login_url.replace("/login", "/signup"));
  await submit(page, { email: OWNER, password: PASSWORD }, "Create account");
  const hasExpired = async () => (await formBrowser(server).request(login_url)).status === 410;
  await until("the link to expire", hasExpired);
  await submit(page, { code: await server.mail.nextCode(OWNER) }, "Continue");
  await heading(page, "This link has expired");
  await assertSays(page, /Run the login command again[^]*signed in here as owner@example\.com/);

  await server.restart({ config: "" });
  assert.equal((await logIn(await terminal(t, server), page)).email, OWNER);
});

test("the approval page names the account, and switching accounts keeps the login", async (t) => {
  const server = await startServer(t);
  await formBrowser(server).signUp(OWNER);
  const page = await newAccount(t, server, OTHER);
  const staleTab = await page.context().newPage();
  const login = await startLogin(await terminal(t, server));
  await staleTab.goto(login.url);
  await page.goto(login.url);
  await assertSays(page, /Account\s+other@example\.com/);

  await press(page, "Use another account");
  await signIn(page, OWNER);
  await assertSays(page, /Account\s+owner@example\.com/);
  await press(staleTab, "Approve");
  await assertAlert(staleTab, /switched accounts/);
  await press(page, "Approve");
  assert.equal((await login.event("signed_in")).user.email, OWNER);
});

test("a terminal on another network needs an explicit confirmation", async (t) => {
  const server = await startServer(t, { config: BEHIND_PROXY });
  const page = await newAccount(t, server);
  const socket = await openSocket(t, server, { headers: from("203.0.113.7") });
  await socket.send({ type: "login", fingerprintId: "far", device: { name: "far-box" } });
  const { loginUrl } = await socket.action("login-code-response");
  await page.goto(loginUrl);
  await assertSays(page, /far-box[^]*203\.0\.113\.7[^]*if somebody sent you this link/);

  // The server enforces this too, not only the form.
  await page.locator("form", { hasText: "Approve" }).evaluate((form) => (form.noValidate = true));
  await press(page, "Approve");
  await assertAlert(page, /confirm that you started this yourself/);
  await page.getByLabel("I started this myself").check();
  await press(page, "Approve");
  assert.equal((await socket.action("auth-result")).user.email, OWNER);
});

test("no confirmation is asked for on the same network, or when networks can't be compared", async (t) => {
  const server = await startServer(t, { config: BEHIND_PROXY });
  const headers = {};
  const browser = formBrowser(server, headers);
  await browser.signUp(OWNER);
  for (const [terminalIp, browserIp, verdict] of [
    ["::1", "127.0.0.2", /same network/],
    ["203.0.113.7", "203.0.113.7", /same network/],
    ["2001:db8::1", "2001:db8::2", /same network/],
    ["203.0.113.7", "2001:db8::2", /can't tell/],
  ]) {
    Object.assign(headers, from(browserIp));
    const { text } = await browser.request(
      (await requestLogin(server, {}, from(terminalIp))).login_url,
    );
    assert.match(text, verdict);
    assert.doesNotMatch(text, /I started this myself/);
  }
});

test("another site's form approves nothing, even with the page's own fields", async (t) => {
  const server = await startServer(t);
  const page = await newAccount(t, server);
  await page.goto((await requestLogin(server)).login_url);
  const action = page.url();
  const form = await page.locator("form", { hasText: "Approve" }).innerHTML();
  const site = await serve(t, () =>
    html("Elsewhere", `<form method="post" action="${action}">${form}</form>`),
  );

  // Another port of localhost is the same site, so from there the cookies come along.
  for (const origin of [site.url, `http://localhost:${site.port}`]) {
    await page.goto(origin);
    await press(page, "Approve");
    await assertSays(page, /didn't come from a page of ours/);
  }
  assert.deepEqual(await decisions(server), []);
  await page.goto(action);
  await press(page, "Approve");
  await heading(page, "You're signed in");
});

test("another site can't show a page in a frame", async (t) => {
  const server = await startServer(t);
  const site = await serve(t, () => html("Elsewhere", `<iframe src="${server.url}/login">`));
  const page = await openBrowser(t);
  // The violation is the point here, so it mustn't fail the test.
  page.context().removeAllListeners("console");
  const refused = page.waitForEvent("requestfailed");
  await page.goto(site.url);
  assert.match((await refused).failure().errorText, /BLOCKED_BY_RESPONSE/);
});

test("a terminal's token is not accepted as a browser session", async (t) => {
  const server = await startServer(t);
  const [owner, laptop] = [formBrowser(server), await terminal(t, server)];
  await owner.signUp(OWNER);
  await logIn(laptop, owner);
  const token = (await laptop.run(["token"])).stdout.trim();
  const holder = formBrowser(server, { authorization: `Bearer ${token}` });
  holder.cookies.set("doorbell_session", token);

  const form = await holder.request("/login");
  const onboard = (await requestLogin(server)).login_url.replace("/login", "/onboard");
  for (const path of [onboard, "/account/password", "/account/token", "/account/second-factor"]) {
    const fields = { decision: "approve", password: PASSWORD };
    assert.equal((await holder.submit(form, fields, path)).url.pathname, "/login");
  }
});

test("markup in names and devices is shown as text", async (t) => {
  const markup = (id) => `"><i id=${id}>'&amp;</i>`;
  const server = await startServer(t, { config: `name = ${JSON.stringify(markup("product"))}` });
  const page = await visit(t, server, "/signup");
  async function assertText(...ids) {
    const text = await page.locator("body").innerText();
    for (const id of ["product", ...ids]) assert.ok(text.includes(markup(id)), `${id} in ${text}`);
    assert.equal(await page.locator("i").count(), 0);
  }

  await submit(page, { name: markup("name"), email: OWNER, password: "weak" }, "Create account");
  assert.equal(await page.getByLabel("Name").inputValue(), markup("name"));
  await submit(page, { password: PASSWORD }, "Create account");
  await submit(page, { code: await server.mail.nextCode(OWNER) }, "Continue");
  await setUpPasskey(page, markup("passkey"));
  await server.admin("tokens", "create", OWNER, "--name", markup("token"));

  const socket = await openSocket(t, server);
  const device = { name: markup("device"), os: markup("os"), client: markup("client") };
  await socket.send({ type: "login", fingerprintId: markup("fingerprint"), device });
  await page.goto((await socket.action("login-code-response")).loginUrl);
  await assertText("device", "os", "client");
  await press(page, "Approve");
  const { user } = await socket.action("auth-result");

  await server.admin("users", "promote", OWNER);
  for (const path of ["/account", `/admin/users/${user.id}`]) {
    await page.goto(path);
    await assertText("name", "passkey", "token", "device");
  }
  await page.goto(`/admin?${new URLSearchParams({ q: markup("query") })}`);
  await assertText();
  assert.equal(await page.getByRole("searchbox").inputValue(), markup("query"));
});
