// Secrets stay out of files, mail, caches, errors and timing.
import assert from "node:assert/strict";
import { readdir, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { json, serve } from "../support/http.mjs";
import { browserOf, OTHER, OWNER } from "../support/person.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { startSmtp } from "../support/smtp.mjs";
import { until } from "../support/wait.mjs";

test("only the owner can access anything in data_dir, whatever the umask", async (t) => {
  const umask = process.umask(0);
  const server = await startServer(t).finally(() => process.umask(umask));
  await browserOf(server, OWNER);
  const names = await readdir(server.dataDir, { recursive: true });
  assert.ok(names.includes("doorbell.db-wal") && names.some((name) => name.endsWith(".eml")));
  for (const name of [".", ...names]) {
    assert.equal((await stat(join(server.dataDir, name))).mode & 0o077, 0, name);
  }
});

test("a public server with no mail server writes no code to a file", async (t) => {
  const config = 'trusted_proxies = ["127.0.0.1"]\npublic_url = "https://auth.example.com"';
  const browser = formBrowser(await startServer(t, { config }));
  assert.match((await browser.fill("/forgot", { email: OWNER })).text, /can't send mail/);
});

async function assertNothingSent(t, smtp, url, reason) {
  const config = `[mail]\nsmtp_url = "${url}"\nfrom = "login@example.com"`;
  const server = await startServer(t, { config });
  await formBrowser(server).fill("/forgot", { email: OWNER });
  const sent = async () => (await smtp.mail.all()).length;
  await until("the attempt", async () => reason.test(server.log) || (await sent()));
  assert.equal(await sent(), 0);
}

test("a mail server that isn't known to be local must offer STARTTLS", async (t) => {
  const smtp = await startSmtp(t);
  // The resolver reads this as 127.0.0.1. To doorbell it is a name like any other.
  await assertNothingSent(t, smtp, `smtp://127.1:${smtp.port}`, /STARTTLS/);
});

test("smtps verifies the mail server's certificate", async (t) => {
  const smtp = await startSmtp(t, { security: "tls" });
  await assertNothingSent(t, smtp, smtp.url, /certificate/);
});

test("a wrong password takes as much hashing for an unknown email as for a known one", async (t) => {
  const server = await startServer(t);
  await browserOf(server, OWNER);
  /** Processor time, which unlike the time of day doesn't depend on the machine's load. */
  async function hashingTicks() {
    const tasks = `/proc/${server.pid}/task`;
    const read = (task) => readFile(join(tasks, task, "stat"), "utf8").catch(() => "");
    const threads = await Promise.all((await readdir(tasks)).map(read));
    const hashers = threads
      .map((line) => line.split(" "))
      .filter(([, name]) => name === "(passwords)");
    return hashers.reduce((sum, fields) => sum + Number(fields[13]) + Number(fields[14]), 0);
  }
  async function cost(email) {
    const before = await hashingTicks();
    for (let n = 0; n < 10; n++) await formBrowser(server).signIn(email, "a wrong guess");
    return (await hashingTicks()) - before;
  }
  const [known, unknown] = [await cost(OWNER), await cost(OTHER)];
  assert.ok(unknown > known / 4, `${unknown} ticks against ${known}`);
});

test("nothing private is cached, and a logo can't run script", async (t) => {
  const server = await startServer(t);
  const token = await accountWithToken(server);
  const page = await formBrowser(server).request("/login");
  for (const { headers } of [page, await callApi(server, token, "POST", "/v1/jwt")]) {
    assert.equal(headers.get("cache-control"), "no-store");
  }
  const { headers } = await formBrowser(server).request("/assets/logo");
  assert.match(headers.get("content-security-policy"), /^default-src 'none';.* sandbox$/);
});

test("a check must name one caller, and its errors quote nothing", async (t) => {
  const server = await startServer(t);
  const [{ key }, token] = [await service(server), await accountWithToken(server)];
  for (const request of [
    {},
    { token, user_id: `usr_${token}` },
    { token, label: `${token}\n${token}` },
    { token, cost: token },
    { token, idempotency_key: "a\nb" },
    { token, idempotency_key: "a".repeat(256) },
  ]) {
    const { status, body } = await callApi(server, key, "POST", "/v1/check", request);
    assert.deepEqual([status, body.detail?.includes(token)], [400, false], JSON.stringify(request));
  }
});

test("a Stripe error that quotes the secret key is not passed on", async (t) => {
  const stripe = await serve(t, () => json({ error: { message: "Invalid key: sk_test_a" } }, 401));
  const config = `[stripe]\nsecret_key = "sk_test_a"\nwebhook_secret = "a"\napi_url = "${stripe.url}"`;
  const { stdout } = await (await startServer(t, { config })).run("doctor");
  assert.match(stdout, /FAULT +Stripe/);
  assert.doesNotMatch(stdout, /sk_test_a/);
});
