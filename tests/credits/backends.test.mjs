// A product's backend: the calls and the nginx config that the docs show, and the rest of the API.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { json, serve } from "../support/http.mjs";
import { codeBlock } from "../support/manual.mjs";
import { startNginx } from "../support/nginx.mjs";
import { output, projectPath } from "../support/process.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";

const PLANS = `
[plans.free]
credits = 3
[plans.pro]
credits = 100
features = ["premium"]
[plans.slow]
credits = 100
requests_per_minute = 1
`;

async function startOn(t, plan, config = PLANS) {
  const server = await startServer(t, { config });
  const token = await accountWithToken(server);
  const backend = await service(server);
  const { user } = await backend.check({ token });
  await backend.call("PUT", `/v1/users/${user.id}/plan`, { plan });
  return { server, token, backend, user };
}

test("the docs' curl, Node and Python calls get the documented response, and charge a retry once", async (t) => {
  const { server, token, backend } = await startOn(t, "pro", "");
  const env = {
    PATH: process.env.PATH,
    DOORBELL_URL: server.url,
    DOORBELL_SERVICE_KEY: backend.key,
    TOKEN: token,
  };
  const run = async (program, ...args) => JSON.parse(await output(program, args, { env }));
  const code = (heading, language) => codeBlock("guides/backends.md", heading, language);

  const checkResponse = await run("sh", "-c", await code("In curl", "sh"));
  const shown = JSON.parse(await code("In curl", "json"));
  const { session_id, resets_at, user } = checkResponse;
  assert.deepEqual(checkResponse, {
    ...shown,
    session_id,
    resets_at,
    user: { ...shown.user, id: user.id },
  });

  const node = `${await code("In Node", "js")}
console.log(JSON.stringify(await check(process.env.TOKEN, "req-81")));`;
  const python = `${await code("In Python", "python")}
import json; print(json.dumps(check(os.environ["TOKEN"], "req-81")))`;
  const replay = { ...checkResponse, replayed: true };
  assert.deepEqual(await run(process.execPath, "--input-type=module", "-e", node), replay);
  assert.deepEqual(await run(projectPath(".venv/bin/python"), "-c", python), replay);
});

test("the plans that the docs show are accepted", async (t) => {
  const stripe = '[stripe]\nsecret_key = "sk_test_a"\nwebhook_secret = "whsec_a"';
  const unused = await serve(t, () => null);
  const plans = await codeBlock("guides/plans.md", "Define your plans", "toml");
  const config = `${plans}${stripe}\napi_url = "${unused.url}"`;
  const { token, backend } = await startOn(t, "pro", config);
  assert.equal((await backend.check({ token })).limit, 10_000);
});

test("a backend records work past the limit, refunds it once, and grants credits", async (t) => {
  const { backend, user } = await startOn(t, null);
  const job = { user_id: user.id, idempotency_key: "job-1" };
  const figures = ({ allowed, usage, remaining }) => [allowed, usage, remaining];
  assert.deepEqual(figures(await backend.record({ ...job, cost: 9 })), [false, 9, 0]);
  await backend.record({ user_id: user.id, cost: 1 });
  assert.deepEqual(figures(await backend.refund(job)), [true, 1, 2]);
  assert.deepEqual(figures(await backend.refund(job)), [true, 1, 2]);
  await backend.call("POST", `/v1/users/${user.id}/grants`, { credits: 10 });
  assert.equal((await backend.call("GET", `/v1/users/${user.id}`)).remaining, 12);
});

test("a negative, fractional or absurd cost is a 400 that names the field", async (t) => {
  const { server, token, backend } = await startOn(t, "pro");
  for (const cost of [-1, 1.5, 1e13, 1e308, "5", true]) {
    const { status, body } = await callApi(server, backend.key, "POST", "/v1/check", {
      token,
      cost,
    });
    assert.equal(status, 400);
    assert.match(body.detail, /`cost`/);
  }
});

/** The docs' nginx, proxying to a backend that echoes the request's headers and body. */
async function behindNginx(t, plan) {
  const started = await startOn(t, plan);
  const upstream = await serve(t, ({ headers, body }) => json({ headers, body }));
  const config = await codeBlock("guides/forward-auth.md", "nginx", "nginx");
  const nginx = await startNginx(t, (listenAddress) =>
    config
      .replace("127.0.0.1:8080", listenAddress)
      .replaceAll(/127\.0\.0\.1:3000\b/g, `127.0.0.1:${upstream.port}`)
      .replace("127.0.0.1:7400", `127.0.0.1:${started.server.port}`),
  );
  const request = (path, { headers, ...init } = {}) =>
    fetch(nginx.url + path, {
      headers: { authorization: `Bearer ${started.token}`, ...headers },
      ...init,
    });
  return { ...started, nginx, upstream, request };
}

test("behind nginx, a caller sees 200, 401, 403 and 429", async (t) => {
  const { nginx, upstream, request } = await behindNginx(t, "free");
  const stranger = await fetch(nginx.url);
  assert.equal(stranger.status, 401);
  assert.match(stranger.headers.get("www-authenticate"), /^Bearer/);
  assert.equal((await request("/", { headers: { authorization: "Bearer wrong" } })).status, 401);
  assert.equal((await request("/premium/poem")).status, 403);
  for (let credit = 0; credit < 3; credit++) assert.equal((await request("/")).status, 200);
  const spent = await request("/");
  assert.equal(spent.status, 429);
  assert.ok(Number(spent.headers.get("retry-after")) > 27 * 86_400);
  assert.equal(upstream.requests.length, 3);
});

test("behind nginx, a plan's request rate gives 429 with a short Retry-After", async (t) => {
  const { request } = await behindNginx(t, "slow");
  assert.equal((await request("/")).status, 200);
  const { status, headers } = await request("/");
  const wait = Number(headers.get("retry-after"));
  assert.ok(status === 429 && wait >= 1 && wait <= 60, `${status}, after ${wait}`);
});

test("behind nginx, a caller can choose neither the identity headers nor the charge", async (t) => {
  const { backend, user, request } = await behindNginx(t, "pro");
  const forged = {
    "x-doorbell-user-id": "forged",
    "x-doorbell-email": "forged@example.com",
    "x-doorbell-plan": "forged",
    x_doorbell_plan: "forged",
    "x-request-id": "same",
  };
  const large = "x".repeat(200_000);
  for (const init of [{}, { method: "POST", body: large }]) {
    const response = await request("/premium/?cost=0&idempotency_key=same", {
      headers: forged,
      ...init,
    });
    const { headers, body } = await response.json();
    assert.deepEqual(
      Object.fromEntries(Object.entries(headers).filter(([name]) => name.includes("doorbell"))),
      { "x-doorbell-user-id": user.id, "x-doorbell-email": user.email, "x-doorbell-plan": "pro" },
    );
    assert.equal(body, init.body ?? "");
  }
  assert.equal((await backend.call("GET", `/v1/users/${user.id}`)).usage, 10);
  assert.equal((await request("/_doorbell")).status, 404);
});

test("behind nginx, a request gets 500 while doorbell is down, and never reaches the backend", async (t) => {
  const { server, upstream, request } = await behindNginx(t, "pro");
  await server.stop();
  assert.deepEqual([(await request("/")).status, upstream.requests.length], [500, 0]);
});

test("for other proxies, /v1/auth responds with a plain 429 when the credits are spent", async (t) => {
  const { server, token } = await startOn(t, "free");
  assert.equal((await callApi(server, token, "POST", "/v1/auth?cost=3")).status, 200);
  const { status, body } = await callApi(server, token, "GET", "/v1/auth");
  assert.deepEqual([status, body.code], [429, "quota_exceeded"]);
});
