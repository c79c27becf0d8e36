// /openapi.json against the routes, and the routes against /openapi.json.
import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { tempDir } from "../support/cleanup.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { Child, projectPath } from "../support/process.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { logIn } from "../support/steps.mjs";
import { startStripe } from "../support/stripe.mjs";

const CHECKS = [
  "not_a_server_error",
  "status_code_conformance",
  "content_type_conformance",
  "response_headers_conformance",
  "response_schema_conformance",
  "ignored_auth",
];

test("every route of the API is described", async (t) => {
  const server = await startServer(t);
  const { paths } = await (await fetch(`${server.url}/openapi.json`)).json();
  const described = Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method} ${path}`),
  );
  const source = await readFile(projectPath("crates/server/src/http/api/mod.rs"), "utf8");
  const routed = [...source.matchAll(/\.route\(\s*"([^"]+)",\s*(.*)/g)]
    .filter(([, path]) => path !== "/openapi.json")
    .flatMap(([, path, handlers]) =>
      [...handlers.matchAll(/\b(get|post|put|patch|delete|any)\(/g)].map(
        ([, method]) => `${method === "any" ? "get" : method} ${path}`,
      ),
    );
  assert.deepEqual(described.sort(), routed.sort());
});

async function startTarget(t) {
  const stripe = await startStripe(t);
  return startServer(t, { config: `[rate_limits]\nexempt = ["127.0.0.0/8"]\n${stripe.config}` });
}

/** `fixed` gives real values to some parameters, so that requests get past the first look-up. */
async function fuzz(t, server, bearer, fixed, selection) {
  const cwd = await tempDir(t);
  const values = Object.entries(fixed).map(([name, value]) => `"${name}" = "${value}"`);
  await writeFile(join(cwd, "schemathesis.toml"), ["[parameters]", ...values].join("\n"));
  const options = [
    ...["--header", `Authorization: Bearer ${bearer}`, "--checks", CHECKS.join()],
    ...["--phases", "coverage,fuzzing", "--max-examples", "10", "--seed", "1"],
    ...["--generation-database", "none", "--suppress-health-check", "too_slow", "--no-color"],
  ];
  const run = new Child(
    t,
    projectPath(".venv/bin/schemathesis"),
    ["run", `http://127.0.0.1:${server.port}/openapi.json`, ...options, ...selection],
    { cwd, env: { PATH: process.env.PATH, PYTHONHASHSEED: "1" } },
  );
  assert.equal((await run.finished({ timeout: 300_000 })).code, 0, run.log);
}

test("schemathesis finds no crash and no undocumented response, with a service key", async (t) => {
  const server = await startTarget(t);
  const [backend, token] = [await service(server), await accountWithToken(server)];
  const { user } = await backend.check({ token });
  const jwt = (await callApi(server, token, "POST", "/v1/jwt")).body.access_token;
  const fixed = { "path.id": user.id, "body.token": jwt, "body.client_id": "cli" };
  // The long poll would wait for each login that the run has started.
  const elsewhere = "^/v1/(logins/wait|holds/)";
  await fuzz(t, server, backend.key, fixed, ["--exclude-path-regex", elsewhere]);
  assert.match(await server.admin("audit"), /grant/i);

  // The routes of a hold need a hold's id in the place of the user's.
  const holder = await accountWithToken(server, "holder@example.com");
  const { hold } = await backend.check({ token: holder, hold: { max: 5 }, idempotency_key: "k" });
  await fuzz(t, server, backend.key, { "path.id": hold.id }, [
    "--include-path-regex",
    "^/v1/holds/",
  ]);
  assert.equal((await backend.check({ token: holder })).held, 0);
});

test("schemathesis finds no crash and no undocumented response, with a session token", async (t) => {
  const server = await startTarget(t);
  const [browser, laptop] = [formBrowser(server), await terminal(t, server)];
  await browser.signUp("owner@example.com");
  await logIn(laptop, browser);
  const token = (await laptop.run(["token"])).stdout.trim();

  // The run may end any session but its own, or the rest of it would see nothing but 401s.
  const { sessions } = (await callApi(server, token, "GET", "/v1/sessions")).body;
  await fuzz(t, server, token, { "path.id": sessions.find(({ current }) => !current).id }, [
    ...["--include-path-regex", "^/v1/(auth|me|jwt|sessions)"],
    ...["--exclude-name", "DELETE /v1/sessions", "--exclude-name", "DELETE /v1/sessions/current"],
  ]);
  assert.equal((await callApi(server, token, "GET", "/v1/me")).status, 200);
});
