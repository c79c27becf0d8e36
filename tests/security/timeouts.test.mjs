// Silent peers time out. libfaketime moves the clock, so that no test waits that long.
import assert from "node:assert/strict";
import { rename, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { createAuthority } from "../support/certificates.mjs";
import { tempDir } from "../support/cleanup.mjs";
import { fakeClock } from "../support/clock.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { accepts, freePort, listen, rawConnection } from "../support/net.mjs";
import { startRogueOidc } from "../support/oidc.mjs";
import { exits, OWNER } from "../support/person.mjs";
import { openSocket } from "../support/socket.mjs";
import { until } from "../support/wait.mjs";

/** A server with `skip(seconds)`, and `skipUntil(what, probe)`, which skips until it holds. */
async function startWithClock(t, options) {
  const file = join(await tempDir(t), "clock");
  await writeFile(file, "+0");
  const env = fakeClock(t, { FAKETIME_TIMESTAMP_FILE: file, FAKETIME_NO_CACHE: "1" });
  const server = await startServer(t, { ...options, env });
  let ahead = 0;
  async function skip(seconds) {
    await writeFile(`${file}.new`, `+${(ahead += seconds)}`);
    await rename(`${file}.new`, file);
    // A connection wakes the server, which then looks at its timers.
    await accepts(server.port);
  }
  const skipUntil = (what, probe) => until(what, () => probe() || skip(5).then(probe));
  return Object.assign(server, { skip, skipUntil });
}

/** Accepts connections and never responds. `called()` waits for the first. */
async function startSilentServer(t) {
  let isCalled = false;
  const server = createServer((socket) => {
    isCalled = true;
    socket.on("error", () => {});
  });
  return { ...(await listen(t, server)), called: () => until("a call", () => isCalled) };
}

test("a connection that idles after a request is closed", async (t) => {
  const server = await startWithClock(t);
  const connection = await rawConnection(t, server);
  connection.send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n");
  await until("the answer", () => connection.received.endsWith("ok\n"));
  await server.skipUntil("it to be closed", () => connection.ended);
});

test("a socket is closed after 90 seconds of silence", async (t) => {
  const server = await startWithClock(t);
  const socket = await openSocket(t, server);
  await socket.ping();
  await server.skip(90);
  assert.deepEqual(await socket.closed(), { code: 1001, reason: "silent for too long" });
});

test("a connection that never begins its TLS handshake is closed", async (t) => {
  const [{ certFile, keyFile }, port] = [
    await (await createAuthority(t)).issue(),
    await freePort(),
  ];
  const server = await startWithClock(t, {
    port,
    config: `public_url = "https://localhost:${port}"\n[tls]\ncert = "${certFile}"\nkey = "${keyFile}"`,
    ready: () => accepts(port),
  });
  await until("it to serve", () => server.log.includes("listening"));
  const connection = await rawConnection(t, server);
  await server.skipUntil("it to be closed", () => connection.ended);
});

test("a request to a provider that never responds times out", async (t) => {
  const [silent, rogue] = [await startSilentServer(t), await startRogueOidc(t)];
  const server = await startWithClock(t, { config: rogue.config.replace(rogue.url, silent.url) });
  const connection = await rawConnection(t, server);
  connection.send("GET /auth/start/rogue HTTP/1.1\r\nHost: localhost\r\n\r\n");
  await silent.called();
  await server.skip(10);
  await until("the answer", () => connection.received.startsWith("HTTP/1.1 502"));
});

test("a connection to a mail server that never responds times out", async (t) => {
  const silent = await startSilentServer(t);
  const config = `[mail]\nsmtp_url = "smtp://127.0.0.1:${silent.port}"\nfrom = "login@example.com"`;
  const server = await startWithClock(t, { config });
  await formBrowser(server).fill("/forgot", { email: OWNER });
  await silent.called();
  await server.skip(30);
  await until("the failure", () => server.log.includes("SMTP: no answer in time"));
});

test("a sign-in that a provider dates in the future is recent for ten minutes only", async (t) => {
  const rogue = await startRogueOidc(t, { claims: { email: OWNER } });
  const server = await startWithClock(t, { config: rogue.config });
  const browser = formBrowser(server, { connection: "close" });
  await browser.request("/auth/start/rogue");
  rogue.idToken = { auth_time: Math.floor(Date.now() / 1000) + 86_400 };
  await browser.request("/auth/start/rogue");
  assert.equal((await browser.request("/account/token")).url.pathname, "/account/token");
  await server.skip(600);
  assert.equal((await browser.request("/account/token")).url.pathname, "/login");
});

test("a terminal times out on a server that never responds", async (t) => {
  const env = fakeClock(t, { FAKETIME: "+0 x50", DOORBELL_TOKEN: "dbst_of_the_mock" });
  const cli = await terminal(t, await startSilentServer(t), { env });
  for (const command of ["whoami", "login"]) {
    assert.match((await exits(1, cli, [command])).stderr, /did not answer in time/);
  }
});
