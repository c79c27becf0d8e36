// One Chromium for each test file, and a fresh profile for each test.
import assert from "node:assert/strict";
import { after } from "node:test";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { defer } from "./cleanup.mjs";
import { which } from "./process.mjs";
import { TIMEOUT_MS } from "./wait.mjs";

let launching;
after(async () => (await launching)?.close());

function launch() {
  return chromium.launch({
    executablePath:
      process.env.TEST_CHROMIUM ?? which("chromium", "chromium-browser", "google-chrome"),
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
    ],
  });
}

/**
 * A page in a profile of its own; `page.context().newPage()` opens another tab. `options` are
 * those of Playwright's `newContext`. A CSP violation or an uncaught error fails the test.
 */
export async function openBrowser(t, options = {}) {
  const browser = await (launching ??= launch());
  const context = await browser.newContext(options);
  context.setDefaultTimeout(TIMEOUT_MS);
  const faults = [];
  context.on("weberror", (fault) => faults.push(String(fault.error())));
  // Unlike the DOM's event, the console reports violations with JavaScript off too.
  context.on("console", (message) => {
    if (/Content.Security.Policy/i.test(message.text())) faults.push(message.text());
  });
  defer(t, async () => {
    await context.close();
    assert.deepEqual(faults, [], `the browser reported:\n${faults.join("\n")}`);
  });
  return context.newPage();
}

/** Gives this tab a passkey device whose owner always says yes. */
export async function addAuthenticator(page, options = {}) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("WebAuthn.enable");
  const device = await devtools.send("WebAuthn.addVirtualAuthenticator", {
    options: {
      protocol: "ctap2",
      transport: "internal",
      hasResidentKey: true,
      hasUserVerification: true,
      isUserVerified: true,
      ...options,
    },
  });
  const send = (command, parameters) =>
    devtools.send(`WebAuthn.${command}`, { ...device, ...parameters });
  return {
    credentials: async () => (await send("getCredentials")).credentials,
    /** Brings over one of another device's `credentials()`, as a synced passkey. */
    add: (credential) => send("addCredential", { credential }),
    remove: () => send("removeVirtualAuthenticator"),
  };
}

/** Fails on whatever axe finds on the page. */
export async function assertAccessible(page) {
  await page.evaluate(axe.source);
  // Preloading fetches stylesheets from script, which a strict CSP reports.
  const { violations } = await page.evaluate("axe.run({ preload: false })");
  const found = violations.flatMap(({ help, nodes }) =>
    nodes.map(({ html }) => `${help}: ${html}`),
  );
  assert.deepEqual(found, []);
}
