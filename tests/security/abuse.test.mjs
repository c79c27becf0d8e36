// Rate limits, size limits and slow connections.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { defer } from "../support/cleanup.mjs";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { rawConnection } from "../support/net.mjs";
import { statusOf } from "../support/nodes.mjs";
import { accountWithToken, service } from "../support/service.mjs";
import { openSocket } from "../support/socket.mjs";
import { until } from "../support/wait.mjs";

const BEHIND_PROXY = 'trusted_proxies = ["127.0.0.1", "10.0.0.0/8"]\n';
const ONE_LOGIN = '[rate_limits]\nlogins_per_minute = 1\nexempt = ["203.0.113.0/24"]\n';
const from = (ip) => ({ "x-forwarded-for": ip });

async function post(server, path, body, headers) {
  const init = { method: "POST", body, duplex: "half" };
  const response = await fetch(server.url + path, {
    ...init,
    headers: { "content-type": "application/json", ...headers },
  });
  return { status: response.status, headers: response.headers, body: await response.json() };
}

const startLogin = (server, ip) =>
  post(server, "/v1/logins", '{"fingerprint_id":"laptop"}', from(ip));

async function assertLogins(server, expected) {
  for (const [ip, status] of expected) {
    assert.equal((await startLogin(server, ip)).status, status, ip);
  }
}

test("requests are rate-limited by IP address", async (t) => {
  const server = await startServer(t, { config: BEHIND_PROXY + ONE_LOGIN });

  await t.test(
    "too many logins get 429 with Retry-After, or rate_limited on a socket",
    async (t) => {
      await assertLogins(server, [["192.0.2.1", 200]]);
      const { status, headers, body } = await startLogin(server, "192.0.2.1");
      assert.deepEqual([status, body.code], [429, "rate_limited"]);
      assert.match(headers.get("retry-after"), /^([1-9]|[1-5]\d|60)$/);

      const socket = await openSocket(t, server, { headers: from("192.0.2.1") });
      assert.equal((await socket.send({ type: "login", fingerprintId: "laptop" })).success, true);
      const { code, retryAfter } = await socket.action("action-error");
      assert.deepEqual([code, retryAfter > 0], ["rate_limited", true]);
    },
  );

  await t.test("IPv6 addresses are counted by /64 prefix", () =>
    assertLogins(server, [
      ["2001:db8:0:1::1", 200],
      ["2001:db8:0:1:ffff::2", 429],
      ["2001:db8:0:2::1", 200],
    ]),
  );

  await t.test("the nearest untrusted hop in X-Forwarded-For is the caller's IP address", () =>
    assertLogins(server, [
      ["192.0.2.7", 200],
      ["198.51.100.1, 192.0.2.7", 429],
      ["203.0.113.1, 192.0.2.7, 10.1.2.3", 429],
      ["::ffff:192.0.2.7", 429],
      ["192.0.2.7, 192.0.2.8", 200],
    ]),
  );

  await t.test("an exempt network has no limit", () =>
    assertLogins(server, [
      ["203.0.113.1", 200],
      ["203.0.113.1", 200],
    ]),
  );

  await t.test("one IP address can trigger five emails an hour to one recipient", async () => {
    const requestReset = (ip) =>
      formBrowser(server, from(ip)).fill("/forgot", { email: "owner@example.com" });
    for (let n = 0; n < 5; n++) assert.equal((await requestReset("192.0.2.20")).status, 200);
    const refused = await requestReset("192.0.2.20");
    assert.equal(refused.status, 429);
    assert.ok(Number(refused.headers.get("retry-after")) > 0);
    assert.equal((await requestReset("192.0.2.21")).status, 200);
  });
});

test("without a trusted proxy, X-Forwarded-For changes nothing", async (t) => {
  const server = await startServer(t, { config: ONE_LOGIN });
  await assertLogins(server, [
    ["192.0.2.1", 200],
    ["192.0.2.2", 429],
    ["203.0.113.1", 429],
  ]);
});

test("sockets are capped per IP address and in total, and closing one frees its slot", async (t) => {
  const config = `${BEHIND_PROXY}[rate_limits]\nsockets = 3\nsockets_per_address = 2`;
  const server = await startServer(t, { config });
  const open = (ip) => openSocket(t, server, { headers: from(ip) });
  const [first] = [await open("192.0.2.1"), await open("192.0.2.1")];
  await assert.rejects(open("192.0.2.1"), /429/);
  await open("192.0.2.2");
  await assert.rejects(open("192.0.2.3"), /429/);
  assert.equal(await statusOf(server, "/login"), 200);
  first.drop();
  await until("a free place", () => open("192.0.2.1").catch(() => false));
});

test("silent and slow connections are closed", async (t) => {
  const server = await startServer(t);
  const connections = await Promise.all([1, 2, 3].map(() => rawConnection(t, server)));
  const [, slowHead, slowBody] = connections;
  slowHead.send("GET /login HTTP/1.1\r\nHost: localhost\r\nX-Slow: ");
  slowBody.send("POST /v1/logins HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000\r\n\r\n");
  const drip = setInterval(() => slowHead.send("a"), 500);
  defer(t, () => clearInterval(drip));
  await until("all three to be closed", () => connections.every(({ ended }) => ended));
  assert.match(slowBody.received, /^HTTP\/1.1 408/);
});

test("input over a size limit is refused with an error that names the limit", async (t) => {
  const server = await startServer(t);
  async function responseTo(text) {
    const connection = await rawConnection(t, server);
    connection.send(text);
    await until("an answer", () => connection.ended);
    return connection.received;
  }
  const head = (path, header) => `POST ${path} HTTP/1.1\r\nHost: localhost\r\n${header}\r\n\r\n`;

  await t.test("an oversized body is refused before any of it is sent", async () => {
    assert.match(
      await responseTo(head("/v1/check", "Content-Length: 65537")),
      /^HTTP\/1.1 413.*64 KiB/s,
    );
    assert.match(
      await responseTo(head("/webhooks/stripe", "Content-Length: 1048577")),
      /^HTTP\/1.1 413/,
    );
    const largest = '{"fingerprint_id":"laptop"}'.padEnd(65536);
    assert.equal((await post(server, "/v1/logins", largest)).status, 200);
  });

  await t.test("an oversized chunked body is refused", async () => {
    const chunk = `10001\r\n${"a".repeat(0x10001)}`;
    assert.match(
      await responseTo(head("/v1/logins", "Transfer-Encoding: chunked") + chunk),
      /^HTTP\/1.1 413/,
    );
  });

  await t.test("oversized headers are refused", async () => {
    const unfinished = "GET /login HTTP/1.1\r\nX-Large: ".padEnd(65536, "a");
    assert.match(await responseTo(unfinished), /^HTTP\/1.1 431/);
  });

  await t.test("an oversized socket message closes only its own socket", async (t) => {
    const [socket, bystander] = [await openSocket(t, server), await openSocket(t, server)];
    const ping = '{"type":"ping","txid":1}';
    socket.sendRaw(ping.padEnd(1 << 20));
    assert.equal((await socket.ack()).success, true);
    socket.sendRaw(ping.padEnd((1 << 20) + 1));
    assert.deepEqual(await socket.closed(), {
      code: 1009,
      reason: "a message can be 1 MiB at most",
    });
    assert.equal((await bystander.ping()).success, true);
  });
});

test("a flood of password attempts is shed, while checks succeed and memory stays bounded", async (t) => {
  const server = await startServer(t, { config: '[rate_limits]\nexempt = ["127.0.0.1"]' });
  const [backend, token] = [await service(server), await accountWithToken(server)];
  const browser = formBrowser(server);
  const form = await browser.request("/login");
  const statuses = [];
  const flood = Array.from({ length: 300 }, async (_, n) => {
    const guess = { email: `guess-${n}@example.com`, password: "not the password" };
    statuses.push((await browser.submit(form, guess)).status);
  });

  await until("the line to be full", () => statuses.includes(429));
  assert.equal((await backend.check({ token, cost: 1 })).allowed, true);
  assert.ok(statuses.length < flood.length, "the check waited for the whole flood");
  await Promise.all(flood);
  assert.deepEqual(new Set(statuses), new Set([400, 429]));

  // Hashing all at once would take 300 times 19 MiB.
  const [, peakKib] = (await readFile(`/proc/${server.pid}/status`, "utf8")).match(
    /VmHWM:\s*(\d+)/,
  );
  t.diagnostic(`peak memory: ${peakKib >> 10} MiB`);
  assert.ok(peakKib >> 10 < 500);
});
