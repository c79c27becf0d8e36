// Untrusted input is truncated or escaped before it is used.
import assert from "node:assert/strict";
import { test } from "node:test";
import { appCode } from "../support/account.mjs";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { startRogueOidc } from "../support/oidc.mjs";
import { browserOf, OTHER, OWNER } from "../support/person.mjs";
import { startLogin } from "../support/service.mjs";

test("a browser id that the server can't have issued is replaced", async (t) => {
  const browser = formBrowser(await startServer(t));
  browser.cookies.set("doorbell_browser", "guessable");
  await browser.request("/login");
  assert.match(browser.cookies.get("doorbell_browser"), /^\w{52}$/);
});

test("links between pages keep only the login code and an unprivileged port", async (t) => {
  const browser = formBrowser(await startServer(t));
  for (const [query, kept] of [
    ["auth_code=abc&port=1024", "auth_code=abc&port=1024"],
    ["auth_code=abc&port=631", "auth_code=abc"],
    ["auth_code=abc%26port%3D631", "auth_code=abcport631"],
  ]) {
    const { text } = await browser.request(`/signup?${query}`);
    assert.equal(text.match(/href="\/login\?([^"]*)"/)[1], kept);
  }
});

test("markup is escaped in a notice, an error and the list of users", async (t) => {
  const markup = "<i>loud</i>";
  const rogue = await startRogueOidc(t, { label: markup });
  const server = await startServer(t, { config: `name = "${markup}"\n${rogue.config}` });
  const browser = await browserOf(server, OWNER);
  /** The browser's own requests undo the escaping. */
  async function assertText(path, words) {
    const cookie = [...browser.cookies].map((pair) => pair.join("=")).join("; ");
    const html = await (await fetch(server.url + path, { headers: { cookie } })).text();
    assert.match(html, words);
    assert.ok(!html.includes(markup), html);
  }

  await rogue.stop();
  await assertText("/auth/start/rogue", /loud\S* isn\S*t answering/);

  await server.admin("users", "create", OTHER, "--name", markup);
  await server.admin("users", "promote", OWNER);
  await server.restart({ config: `name = "${markup}"\naccounts.require_second_factor = true` });
  await assertText("/account/second-factor", /loud\S* requires one/);

  const setup = await browser.fill("/account/second-factor", {});
  await browser.submit(setup, { code: await appCode(setup.text.match(/<code[^>]*>([^<]+)/)[1]) });
  await assertText("/admin", /<bdi>\S*loud/);
});

test("a device's name is cut to one short line, and a multi-line fingerprint is refused", async (t) => {
  const server = await startServer(t);
  const browser = await browserOf(server, OWNER);
  const { body } = await startLogin(server, { device: { name: `a\n\u202e${"b".repeat(200)}` } });
  assert.match((await browser.request(body.login_url)).text, /<bdi>ab{127}<\/bdi>/);
  assert.equal((await startLogin(server, { fingerprint_id: "a\nb" })).status, 400);
});

test("admin commands strip escape sequences from what they print", async (t) => {
  const server = await startServer(t);
  assert.equal(await server.admin("backup", "a\x1b[2J.db"), "Wrote a[2J.db.");
});
