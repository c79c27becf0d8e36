// Ways to reach PostgreSQL: through PgBouncer, and over TLS.
import assert from "node:assert/strict";
import { chmod, chown, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { createAuthority } from "../support/certificates.mjs";
import { tempDir } from "../support/cleanup.mjs";
import { startServer } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { accepts, freePort } from "../support/net.mjs";
import { startNodes } from "../support/nodes.mjs";
import { createDatabase, query, startCluster } from "../support/postgres.mjs";
import { Child, which } from "../support/process.mjs";
import { accountWithToken, callApi, service } from "../support/service.mjs";
import { openSocket } from "../support/socket.mjs";
import { until } from "../support/wait.mjs";

/** The URL of a fresh database behind PgBouncer. */
async function startPgbouncer(t, mode) {
  const { hostname, port: target, pathname, username } = new URL(await createDatabase(t));
  const [dir, port] = [await tempDir(t), await freePort()];
  const file = join(dir, "pgbouncer.ini");
  const lines = [
    "[databases]",
    `doorbell = host=${hostname} port=${target || 5432} dbname=${pathname.slice(1)} user=${username}`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    `pool_mode = ${mode}`,
    "default_pool_size = 40",
  ];
  await writeFile(file, lines.join("\n") + "\n");
  await chmod(dir, 0o755);
  const user = process.getuid() === 0 ? ["--user", "postgres"] : [];
  const child = new Child(t, which("pgbouncer"), [...user, file]);
  await child.until("it listened", () => accepts(port));
  return `postgres://${username}@127.0.0.1:${port}/doorbell`;
}

for (const mode of ["session", "transaction"]) {
  test(`behind PgBouncer in ${mode} mode, two nodes push logins, charge exactly and revoke`, async (t) => {
    const url = await startPgbouncer(t, mode);
    const { nodes, mail } = await startNodes(t, [url, url], "[plans.free]\ncredits = 50");
    const browser = formBrowser(nodes[1]);
    await browser.signUp("owner@example.com", { mail });
    const socket = await openSocket(t, nodes[0]);
    await socket.send({ type: "login", fingerprintId: "laptop" });
    await browser.approve((await socket.action("login-code-response")).loginUrl);
    const token = (await socket.action("auth-result")).user.authToken;

    const { key } = await service(nodes[0]);
    await pause(1000);
    const check = (n, cost) => callApi(nodes[n % 2], key, "POST", "/v1/check", { token, cost });
    const replies = await Promise.all(Array.from({ length: 80 }, (_, n) => check(n, 1)));
    assert.deepEqual(new Set(replies.map((reply) => reply.status)), new Set([200]));
    assert.equal(replies.filter((reply) => reply.body.allowed).length, 50);

    await callApi(nodes[0], token, "DELETE", "/v1/sessions/current");
    await pause(1000);
    assert.equal((await check(1)).body.active, false);
  });
}

test("the server connects to PostgreSQL over TLS, and verifies its certificate", async (t) => {
  const [cluster, authority] = [await startCluster(t), await createAuthority(t)];
  const url = `postgres://postgres@localhost:${cluster.port}/postgres?sslmode=verify-full`;
  const env = { SSL_CERT_FILE: authority.certFile };

  await t.test("a database without TLS is refused", (t) =>
    assert.rejects(startServer(t, { postgres: url, env }), /does not support TLS/),
  );

  const { cert, key } = await authority.issue("DNS:localhost");
  const { uid, gid } = await stat(cluster.dataDir);
  for (const [name, text] of Object.entries({ "server.crt": cert, "server.key": key })) {
    await writeFile(join(cluster.dataDir, name), text, { mode: 0o600 });
    await chown(join(cluster.dataDir, name), uid, gid);
  }
  await query(cluster.url, "ALTER SYSTEM SET ssl = on");
  await query(cluster.url, "SELECT pg_reload_conf()");
  await until("TLS to be on", async () => (await query(cluster.url, "SHOW ssl")) === "on");

  await t.test(
    "a certificate from an unknown CA or for another host name is refused",
    async (t) => {
      await assert.rejects(startServer(t, { postgres: url }), /UnknownIssuer/);
      const postgres = url.replace("localhost", "127.0.0.1");
      await assert.rejects(startServer(t, { postgres, env }), /not valid for name/);
    },
  );

  await t.test("with the CA in SSL_CERT_FILE, every connection is encrypted", async (t) => {
    const server = await startServer(t, { postgres: url, env });
    const [backend, token] = [await service(server), await accountWithToken(server)];
    assert.equal((await backend.check({ token, cost: 1 })).allowed, true);
    const ours =
      "pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'doorbell'";
    assert.equal(await query(cluster.url, `SELECT bool_and(ssl) FROM ${ours}`), "t");
  });
});
