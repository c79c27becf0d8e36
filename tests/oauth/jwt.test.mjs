// JWTs, as a backend verifies them by itself and as /v1/check does.
import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import * as jose from "jose";
import { OWNER, startIssuer } from "../support/device-grant.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { codeBlock } from "../support/manual.mjs";
import { output, projectPath } from "../support/process.mjs";
import { accountWithToken, adminJson, callApi, service } from "../support/service.mjs";
import { until } from "../support/wait.mjs";

const kidOf = (jwt) => jose.decodeProtectedHeader(jwt).kid;
const published = async (server) => (await fetch(`${server.url}/.well-known/jwks.json`)).json();

async function verify(server, jwt, keys) {
  return jose.jwtVerify(jwt, jose.createLocalJWKSet(keys ?? (await published(server))), {
    issuer: server.url,
    audience: server.url,
    typ: "at+jwt",
    requiredClaims: ["exp", "sub", "client_id", "iat", "jti"],
  });
}

async function startSigner(t, config) {
  const server = await startServer(t, { config });
  const token = await accountWithToken(server);
  const { check } = await service(server);
  const mint = async () => (await callApi(server, token, "POST", "/v1/jwt")).body.access_token;
  const mintWithAnotherKey = (old) =>
    until("a new key", () => mint().then((jwt) => kidOf(jwt) !== kidOf(old) && jwt));
  const accepts = async (jwt) => (await check({ token: jwt })).active;
  return { server, token, mint, mintWithAnotherKey, accepts };
}

for (const algorithm of ["ES256", "RS256"]) {
  const config = algorithm === "ES256" ? "" : `[jwt]\nalgorithm = "${algorithm}"`;

  test(`jose verifies ${algorithm} JWTs before and after a rotation`, async (t) => {
    const { server, mint, mintWithAnotherKey, accepts } = await startSigner(t, config);
    const [old, keysBefore] = [await mint(), await published(server)];
    assert.equal((await verify(server, old)).protectedHeader.alg, algorithm);
    assert.ok(keysBefore.keys.every((key) => !("d" in key)));

    await server.admin("keys", "rotate");
    const fresh = await mintWithAnotherKey(old);
    await verify(server, fresh, keysBefore);
    for (const jwt of [old, fresh]) {
      await verify(server, jwt);
      assert.equal(await accepts(jwt), true);
    }
    const { keys } = await adminJson(server, "keys", "list");
    assert.equal(keys.map(({ state }) => state).join(), "retiring,signing,next");
  });

  test(`a forgery of an ${algorithm} JWT is refused`, async (t) => {
    const { server, mint, accepts } = await startSigner(t, config);
    const real = await mint();
    const [header, claims] = [jose.decodeProtectedHeader(real), jose.decodeJwt(real)];
    const [head, body, signature] = real.split(".");
    const encode = (value) => jose.base64url.encode(JSON.stringify(value));
    const sign = (changes, key) =>
      new jose.SignJWT(claims).setProtectedHeader({ ...header, ...changes }).sign(key);
    const jwk = (await published(server)).keys.find(({ kid }) => kid === header.kid);
    const pem = createPublicKey({ key: jwk, format: "jwk" }).export({
      type: "spki",
      format: "pem",
    });
    const own = await jose.generateKeyPair(algorithm);
    const swapped = algorithm === "ES256" ? "RS256" : "ES256";

    const forgeries = {
      "alg none": `${encode({ ...header, alg: "none" })}.${body}.`,
      "no signature": `${head}.${body}.`,
      "changed claims": `${head}.${encode({ ...claims, plan: "pro" })}.${signature}`,
      "the public key as a secret": await sign({ alg: "HS256" }, Buffer.from(pem)),
      "the other algorithm": await sign(
        { alg: swapped },
        (await jose.generateKeyPair(swapped)).privateKey,
      ),
      "another key under our key's id": await sign({}, own.privateKey),
      "an unknown key, enclosed": await sign(
        { kid: "unknown", jwk: await jose.exportJWK(own.publicKey) },
        own.privateKey,
      ),
    };
    assert.equal(await accepts(real), true);
    for (const [name, jwt] of Object.entries(forgeries)) {
      assert.equal(await accepts(jwt), false, name);
      assert.equal((await callApi(server, jwt, "GET", "/v1/me")).status, 401, name);
    }
  });
}

test("a JWT that our key signed for another issuer or audience is refused", async (t) => {
  const audience = (name) => `[jwt]\naudience = "https://${name}.example.com"`;
  const { server, mint, accepts } = await startSigner(t, audience("api"));
  const jwt = await mint();
  assert.equal(jose.decodeJwt(jwt).aud, "https://api.example.com");
  for (const [config, accepted] of [
    [audience("other"), false],
    [`public_url = "http://127.0.0.1:${server.port}"\n${audience("api")}`, false],
    [audience("api"), true],
  ]) {
    await server.restart({ config });
    assert.equal(await accepts(jwt), accepted, config);
  }
});

test("the docs' verifier reads the claims of `token --jwt`", async (t) => {
  const { server, token } = await startSigner(t);
  const { id } = await adminJson(server, "users", "set-plan", OWNER, "pro");
  await pause(1000);
  const laptop = await terminal(t, server, { env: { DOORBELL_TOKEN: token } });
  const jwt = (await laptop.run(["token", "--jwt"])).stdout.trim();
  const program = `${await codeBlock("guides/jwts.md", "Verifying a JWT", "js")}
    console.log(JSON.stringify(await verify("${jwt}")));`;
  const printed = await output(process.execPath, ["--input-type=module", "-e", program], {
    cwd: projectPath("."),
    env: { DOORBELL_URL: server.url },
  });
  const { sub, sid, email, plan, features, exp, iat } = JSON.parse(printed);
  const { tokens } = await adminJson(server, "tokens", "list", OWNER);
  assert.deepEqual(
    [sub, sid, email, plan, features, exp - iat],
    [id, tokens[0].id, OWNER, "pro", ["premium"], 600],
  );
});

test("a JWT can't be exchanged for a new one, and ends at its expiry or with its session", async (t) => {
  const { server, token, mint, accepts } = await startSigner(t);
  const jwt = await mint();
  assert.equal((await callApi(server, jwt, "POST", "/v1/jwt")).status, 403);
  const brief = await server.admin("tokens", "create", OWNER, "--expires-in", "2m");
  assert.ok((await callApi(server, brief, "POST", "/v1/jwt")).body.expires_in <= 120);

  await server.restart({ config: '[jwt]\nlifetime = "1s"' });
  const fleeting = await mint();
  await pause(1100);
  assert.deepEqual([await accepts(fleeting), await accepts(jwt)], [false, true]);
  await callApi(server, token, "DELETE", "/v1/sessions/current");
  assert.equal(await accepts(jwt), false);
});

test("scheduled rotation switches to a key that was published in advance", async (t) => {
  const config = '[keys]\nrotate_every = "3s"';
  const { server, mint, mintWithAnotherKey, accepts } = await startSigner(t, config);
  const first = await mint();
  const second = await mintWithAnotherKey(first);
  const third = await mintWithAnotherKey(second);
  for (const jwt of [first, second, third]) {
    await verify(server, jwt);
    assert.equal(await accepts(jwt), true);
  }
  const { keys } = await adminJson(server, "keys", "list");
  const { created_at, signs_from } = keys.find(({ kid }) => kid === kidOf(third));
  assert.ok(Date.parse(signs_from) - Date.parse(created_at) >= 1000);
  assert.match(await server.admin("audit"), /scheduled/);
});

test("changing the algorithm leaves earlier JWTs valid", async (t) => {
  const { server, mint, accepts } = await startSigner(t);
  const old = await mint();
  await server.restart({ config: '[jwt]\nalgorithm = "RS256"' });
  assert.equal((await verify(server, await mint())).protectedHeader.alg, "RS256");
  await verify(server, old);
  assert.equal(await accepts(old), true);
});

test("a login started before a rotation finishes after it", async (t) => {
  const { server, browser, start, grant } = await startIssuer(t);
  const login = (await terminal(t, server)).spawn(["login", "--json"]);
  const [{ url }, device] = [await login.event("waiting"), await start()];
  await server.admin("keys", "rotate");
  await server.admin("keys", "rotate");
  await pause(1000);
  await browser.approve(url);
  assert.equal((await login.event("signed_in")).user.email, OWNER);
  await verify(server, (await grant(device)).access_token);
});

test("--compromised invalidates every JWT and login link, and signs nobody out", async (t) => {
  const { server, browser, backend, start, grant, refresh } = await startIssuer(t);
  const [tokens, pending, before] = [await grant(), await start(), await published(server)];
  await server.admin("keys", "rotate", "--compromised");
  await pause(1000);

  const after = JSON.stringify(await published(server));
  for (const { kid } of before.keys) assert.ok(!after.includes(kid));
  assert.equal((await backend.check({ token: tokens.access_token })).reason, "invalid_token");
  assert.ok((await browser.request(pending.verification_uri_complete)).status >= 400);
  await verify(server, (await refresh(tokens)).access_token);
});
