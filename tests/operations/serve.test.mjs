// What an operator sees of a running server: probes, metrics, logs, and how it stops.
import assert from "node:assert/strict";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { accepts, rawConnection } from "../support/net.mjs";
import { statusOf, untilReadyz } from "../support/nodes.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { startSmtp } from "../support/smtp.mjs";
import { openSocket } from "../support/socket.mjs";
import { PASSWORD } from "../support/steps.mjs";
import { until } from "../support/wait.mjs";

const OWNER = "owner@example.com";

test("health probes are public, and metrics need a service key", async (t) => {
  const server = await startServer(t);
  const [backend, token] = [await service(server), await accountWithToken(server)];
  assert.equal(await statusOf(server, "/healthz"), 200);
  await untilReadyz(server, 200);
  assert.equal(await statusOf(server, "/metrics"), 401);
  assert.equal((await callApi(server, token, "GET", "/metrics")).status, 401);

  await openSocket(t, server);
  await statusOf(server, "/made-up-by-a-caller");
  for (const cost of [1, 1, 5000]) await backend.check({ token, cost });
  const headers = { authorization: `Bearer ${backend.key}` };
  const text = await (await fetch(`${server.url}/metrics`, { headers })).text();
  for (const line of [
    'doorbell_request_seconds_count{route="/v1/check",status="200"} 3',
    'doorbell_request_seconds_count{route="other",status="404"} 1',
    'doorbell_checks_total{result="allowed"} 2',
    'doorbell_checks_total{result="quota_exceeded"} 1',
    "doorbell_sockets 1",
    "doorbell_jobs_retrying 0",
  ]) {
    assert.ok(text.split("\n").includes(line), `${line} in\n${text}`);
  }
});

test("a JSON log has one object per line, and a response's request id finds its line", async (t) => {
  const server = await startServer(t, { config: '[log]\nformat = "json"' });
  const { headers } = await formBrowser(server).request("/login?q=not-for-the-log");
  await server.stop();
  const lines = server.log
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const { level, method, path, address } = lines.find(
    (line) => line.request_id === headers.get("x-request-id"),
  );
  assert.deepEqual([level, method, path, address], ["INFO", "GET", "/login", "127.0.0.1"]);
  assert.doesNotMatch(server.log, /not-for-the-log/);
});

test("after sign-up, logins and checks, no secret is in a debug log or the database's files", async (t) => {
  const smtp = await startSmtp(t, { security: "tls", password: "the-mailers-password" });
  const config = `log.level = "debug"\n[mail]\nsmtp_url = "${smtp.url}"\nfrom = "login@example.com"`;
  const server = await startServer(t, { config, env: smtp.env });
  const browser = formBrowser(server);
  await browser.signUp(OWNER, smtp);
  await formBrowser(server).signIn(OWNER, "a mistyped password");
  await formBrowser(server).fill("/forgot", { email: OWNER });
  await smtp.mail.nextCode(OWNER);

  const socket = await openSocket(t, server);
  await socket.send({ type: "login", fingerprintId: "laptop" });
  const login = await socket.action("login-code-response");
  await browser.approve(login.loginUrl);
  const { authToken } = (await socket.action("auth-result")).user;
  await socket.send({
    type: "init",
    fingerprintId: "laptop",
    authToken,
    fileContext: "a private file",
  });
  socket.sendRaw(`{"broken":"${authToken}`);
  const jwt = (await callApi(server, authToken, "POST", "/v1/jwt")).body.access_token;

  const oauth = async (path, fields) => {
    const body = new URLSearchParams({ client_id: "cli", ...fields });
    return (await fetch(`${server.url}/oauth/${path}`, { method: "POST", body })).json();
  };
  const { device_code, user_code } = await oauth("device_authorization");
  const approval = await browser.fill("/device", { code: user_code });
  await browser.submit(approval, { decision: "approve" });
  const grant = await oauth("token", {
    device_code,
    grant_type: "urn:ietf:params:oauth:grant-type:device_code",
  });

  const [backend, apiToken] = [
    await service(server),
    await server.admin("tokens", "create", OWNER),
  ];
  for (const token of [authToken, jwt, apiToken]) await backend.check({ token, cost: 1 });
  await callApi(server, backend.key, "POST", "/v1/check", { token: "x", cost: apiToken });
  await server.kill();

  const codes = [
    login.userCode,
    user_code,
    ...(await smtp.mail.all()).flatMap((mail) => mail.code ?? []),
  ];
  const secrets = [
    ...[PASSWORD, "a mistyped password", "the-mailers-password", "a private file"],
    ...[
      authToken,
      jwt,
      apiToken,
      backend.key,
      device_code,
      grant.access_token,
      grant.refresh_token,
    ],
    ...[login.fingerprintHash, new URL(login.loginUrl).searchParams.get("auth_code")],
    ...codes.flatMap((code) => [code, code.replace("-", "")]),
    ...browser.cookies.values(),
    (await readFile(join(server.dataDir, "master.key"), "utf8")).trim(),
  ];
  const names = (await readdir(server.dataDir)).filter((name) => name !== "master.key");
  const stored = Buffer.concat(
    await Promise.all(names.map((name) => readFile(join(server.dataDir, name)))),
  );
  assert.ok(
    stored.includes(OWNER) && server.log.includes("DEBUG"),
    "this looks in the wrong place",
  );
  for (const secret of secrets) {
    assert.ok(!server.log.includes(secret), `the log has ${secret}`);
    assert.ok(!stored.includes(secret), `the database has ${secret}`);
  }
});

test("SIGTERM finishes a request in flight, tells sockets to reconnect, and exits with 0", async (t) => {
  const server = await startServer(t);
  const [backend, token] = [await service(server), await accountWithToken(server)];
  const socket = await openSocket(t, server);
  const body = JSON.stringify({ token, cost: 7 });
  const request = await rawConnection(t, server);
  request.send(
    `POST /v1/check HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${backend.key}\r\n` +
      `Content-Type: application/json\r\nContent-Length: ${body.length}\r\nExpect: 100-continue\r\n\r\n`,
  );
  await until("the request to begin", () => request.received.includes("100 Continue"));

  const stopped = server.stop();
  assert.equal((await socket.closed()).code, 1012);
  await until("the port to close", async () => !(await accepts(server.port)));
  request.send(body);
  await until("the answer", () => request.ended);
  assert.match(request.received, /HTTP\/1.1 200.*"allowed":true/s);
  assert.equal((await stopped).code, 0);

  await server.start();
  assert.equal((await backend.check({ token })).usage, 7);
});

test("an email that could not be sent is kept through a restart, and sent when SMTP is back", async (t) => {
  const smtp = await startSmtp(t);
  const server = await startServer(t, {
    config: `[mail]\nsmtp_url = "${smtp.url}"\nfrom = "login@example.com"`,
  });
  await smtp.stop();
  const browser = formBrowser(server);
  const codePage = await browser.fill("/signup", { email: OWNER, password: PASSWORD });
  await until("a failed attempt", () => server.log.includes("a job failed"));
  await server.restart();
  await smtp.start();
  const account = await browser.submit(codePage, { code: await smtp.mail.nextCode(OWNER) });
  assert.equal(account.url.pathname, "/account");
});
