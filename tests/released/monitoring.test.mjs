// Dashboards, alerts and log searches that were set up for 0.1 go on finding what they read.
import assert from "node:assert/strict";
import { startServer } from "../support/doorbell.mjs";
import { accountWithToken, callApi, service, startLogin } from "../support/service.mjs";
import { openSocket } from "../support/socket.mjs";
import { until } from "../support/wait.mjs";
import { testBoth } from "./support/versions.mjs";

const TYPES = {
  doorbell_request_seconds: "histogram",
  doorbell_checks: "counter",
  doorbell_sockets: "gauge",
  doorbell_jobs_retrying: "gauge",
};

/** Each is a name, some of its labels, and its value. */
const SAMPLES = [
  ["doorbell_checks_total", ['result="allowed"'], 2],
  ["doorbell_checks_total", ['result="invalid_token"'], 1],
  ["doorbell_checks_total", ['result="quota_exceeded"'], 1],
  ["doorbell_checks_total", ['result="feature_not_in_plan"'], 1],
  ["doorbell_request_seconds_count", ['route="/v1/check"', 'status="200"'], 4],
  ["doorbell_request_seconds_bucket", ['route="/v1/check"', 'le="+Inf"'], 4],
  ["doorbell_request_seconds_count", ['route="/v1/auth"', 'status="200"'], 1],
  ["doorbell_request_seconds_count", ['route="/v1/usage"', 'status="200"'], 1],
  ["doorbell_request_seconds_count", ['route="/v1/logins"', 'status="200"'], 1],
  ["doorbell_request_seconds_count", ['route="/v1/"', 'status="401"'], 1],
  ["doorbell_request_seconds_count", ['route="/oauth/"', 'status="400"'], 1],
  ["doorbell_request_seconds_count", ['route="/ws"', 'status="101"'], 1],
  ["doorbell_sockets", [], 1],
  ["doorbell_jobs_retrying", [], 0],
];

testBoth("the metrics keep their names, types, labels and meanings", async (t, binary) => {
  const server = await startServer(t, { binary });
  const [backend, token] = [await service(server), await accountWithToken(server)];
  for (const fields of [{}, { token: "wrong" }, { cost: 5000 }, { feature: "premium" }]) {
    await backend.check({ token, ...fields });
  }
  await backend.record({ token, cost: 1 });
  await callApi(server, token, "GET", "/v1/auth");
  await callApi(server, "wrong", "GET", "/v1/me");
  await callApi(server, "", "POST", "/oauth/token");
  await startLogin(server);
  await (await openSocket(t, server)).ping();

  const headers = { authorization: `Bearer ${backend.key}` };
  const lines = (await (await fetch(`${server.url}/metrics`, { headers })).text()).split("\n");
  for (const [name, type] of Object.entries(TYPES)) {
    assert.ok(lines.includes(`# TYPE ${name} ${type}`), `${name} is no ${type}`);
  }
  const total = (name, labels) =>
    lines
      .filter((line) => line.split(/[{ ]/)[0] === name && labels.every((at) => line.includes(at)))
      .reduce((sum, line) => (sum ?? 0) + Number(line.split(" ")[1]), undefined);
  assert.deepEqual(
    SAMPLES.map(([name, labels]) => [name, labels, total(name, labels)]),
    SAMPLES,
  );
});

testBoth("a request's line in the JSON log keeps its fields", async (t, binary) => {
  const server = await startServer(t, { binary, config: 'log.format = "json"' });
  const id = (await callApi(server, "wrong", "GET", "/v1/me")).headers.get("x-request-id");
  const [line] = await until("its line", () => server.log.match(new RegExp(`.*"${id}".*\\n`)));
  const { level, request_id, method, path, status, address, ms, timestamp } = JSON.parse(line);
  assert.deepEqual(
    [level, request_id, method, path, status, address],
    ["INFO", id, "GET", "/v1/me", 401, "127.0.0.1"],
  );
  assert.deepEqual([typeof ms, typeof timestamp], ["number", "string"]);
});
