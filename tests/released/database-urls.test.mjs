// A database URL that 0.1 took keeps 0.1's meaning, also where libpq gives it another.
import assert from "node:assert/strict";
import { chmod, chown, stat, writeFile } from "node:fs/promises";
import { userInfo } from "node:os";
import { join } from "node:path";
import { createAuthority } from "../support/certificates.mjs";
import { tempDir } from "../support/cleanup.mjs";
import { startServer } from "../support/doorbell.mjs";
import { freePort } from "../support/net.mjs";
import { newMasterKey } from "../support/nodes.mjs";
import { exits, report } from "../support/person.mjs";
import { query, startCluster } from "../support/postgres.mjs";
import { until } from "../support/wait.mjs";
import { operatorShell } from "./support/launch.mjs";
import { testBoth } from "./support/versions.mjs";

const OWNER = "owner@example.com";
const PASSWORD = "p/a?s#s+";

// Getting in as `encrypted` or `plain` proves how the connection was made.
const ACCESS = `
local     all all                 trust
hostssl   all encrypted 127.0.0.1/32 trust
hostnossl all plain     127.0.0.1/32 trust
host      all guarded   127.0.0.1/32 scram-sha-256
host      all encrypted,plain all reject
host      all all       127.0.0.1/32 trust
`;

/** A cluster with one account in doorbell's tables, and a certificate for `db.test` to turn on. */
async function startDatabase(t, binary) {
  const [sockets, authority] = [await tempDir(t), await createAuthority(t)];
  await chmod(sockets, 0o777);
  const { url, port, dataDir } = await startCluster(t, [`unix_socket_directories=${sockets}`]);
  const { cert, key } = await authority.issue("DNS:db.test");
  const { uid, gid } = await stat(dataDir);
  const files = { "server.crt": cert, "server.key": key, "pg_hba.conf": ACCESS };
  for (const [name, text] of Object.entries(files)) {
    await writeFile(join(dataDir, name), text, { mode: 0o600 });
    await chown(join(dataDir, name), uid, gid);
  }
  const roles = new Set(["encrypted", "plain", "either", "guarded", userInfo().username]);
  roles.delete("postgres");
  const create = (role) => `CREATE ROLE "${role}" SUPERUSER LOGIN PASSWORD '${PASSWORD}';`;
  await query(url, [...roles].map(create).join(""));

  async function setTls(state) {
    await query(url, `ALTER SYSTEM SET ssl = ${state}`);
    await query(url, "SELECT pg_reload_conf()");
    await until(`TLS to be ${state}`, async () => (await query(url, "SHOW ssl")) === state);
  }
  await setTls("on");

  const keyed = { DOORBELL_MASTER_KEY: newMasterKey() };
  const shell = await operatorShell(t, binary, { ...keyed, DOORBELL_DATABASE_URL: url });
  await exits(0, shell, ["admin", "users", "create", OWNER]);
  const list = ["admin", "users", "list"];
  const at = (url, env) => ({ env: { ...env, DOORBELL_DATABASE_URL: url } });

  return {
    port,
    sockets,
    keyed,
    setTls,
    trust: { SSL_CERT_FILE: authority.certFile },
    onLoopback: (user, rest = "") => `postgres://${user}@127.0.0.1:${port}/postgres${rest}`,
    /** By its name this host is elsewhere, but `hostaddr` leads to the cluster with no lookup. */
    offLoopback: (user, rest = "", host = "db.test") =>
      `postgres://${user}@${host}:${port}/postgres?hostaddr=127.0.0.1${rest}`,
    async opens(url, env) {
      assert.equal((await report(shell, list, at(url, env))).users[0].email, OWNER);
    },
    async refuses(url, env, cause) {
      assert.match((await exits(1, shell, list, at(url, env))).stderr, cause);
    },
  };
}

testBoth("a database URL means what it did", async (t, binary) => {
  const database = await startDatabase(t, binary);
  const { port, trust, onLoopback, offLoopback, opens, refuses } = database;
  const VERIFYING = ["", "&sslmode=require", "&sslmode=verify-ca", "&sslmode=verify-full"];

  await t.test(
    "off loopback with no sslmode, the server starts only by verified TLS",
    async (t) => {
      const start = (user, env) =>
        startServer(t, { binary, postgres: offLoopback(user), env: { ...database.keyed, ...env } });
      await start("encrypted", trust);
      await assert.rejects(start("either"), /ended \(1\)[^]*certificate/);
    },
  );

  for (const mode of [...VERIFYING, "&sslmode=prefer"]) {
    await t.test(`with ${mode.slice(1) || "no sslmode"}, authority and name count`, async () => {
      await opens(offLoopback("encrypted", mode), trust);
      await refuses(offLoopback("either", mode), {}, /certificate/);
      await refuses(offLoopback("either", mode, "other.test"), trust, /certificate/);
    });
  }

  await t.test("on loopback with no sslmode, and with sslmode=disable, it is plain", async () => {
    await opens(onLoopback("plain"));
    await opens(`postgres://plain@localhost:${port}/postgres`);
    await opens(`postgres://plain@/postgres?host=${database.sockets}&port=${port}`);
    await opens(offLoopback("plain", "&sslmode=disable"));
  });

  await t.test("a password needs no escaping, and a host in the query is a spare", async () => {
    await opens(onLoopback(`guarded:${PASSWORD}`));
    await opens(onLoopback(`guarded:${encodeURIComponent(PASSWORD)}`));
    await opens(onLoopback("guarded", `?password=${PASSWORD}`));
    await opens(onLoopback("plain", `?host=${database.sockets}/nothing-here`));
  });

  await t.test("both schemes, a list of hosts, and 0.1's parameters are taken", async () => {
    const parameters = [
      "user=plain&dbname=postgres&application_name=acme&options=-c%20statement_timeout%3D60s",
      "connect_timeout=30&tcp_user_timeout=30000&keepalives=1&keepalives_idle=30",
      "keepalives_interval=5&keepalives_retries=3&target_session_attrs=read-write",
      "channel_binding=prefer&load_balance_hosts=disable&sslnegotiation=postgres",
    ];
    const hosts = `127.0.0.1:${await freePort()},127.0.0.1:${port}`;
    await opens(`postgresql://${hosts}/no_such_database?${parameters.join("&")}`);
  });

  await t.test("libpq's variables don't fill in what the URL leaves out", async () => {
    const env = {
      PGHOST: join(database.sockets, "nothing-here"),
      PGPORT: await freePort(),
      PGUSER: "no_such_role",
      PGDATABASE: "no_such_database",
      PGSERVICE: "no_such_service",
      PGSSLMODE: "verify-full",
      PGCHANNELBINDING: "require",
      PGTARGETSESSIONATTRS: "read-only",
      PGOPTIONS: "-c search_path=no_such_schema",
    };
    await opens(`postgres://postgres@127.0.0.1:${port}`, env);
    await opens(`postgres://127.0.0.1:${port}/postgres`, env);
    // The folder has no socket for the usual port.
    await refuses(
      `postgres://plain@/postgres?host=${database.sockets}`,
      { PGPORT: port },
      /connect/,
    );
  });

  await t.test("libpq's variables don't loosen TLS", async () => {
    for (const env of [{ PGSSLMODE: "disable" }, { PGSSLROOTCERT: trust.SSL_CERT_FILE }]) {
      await refuses(offLoopback("either"), env, /certificate/);
    }
  });

  await t.test(
    "the URL's password wins over PGPASSWORD, and no password file is read",
    async () => {
      await opens(onLoopback(`guarded:${PASSWORD}`), { PGPASSWORD: "wrong" });
      await refuses(onLoopback("guarded:wrong"), { PGPASSWORD: PASSWORD }, /password/);
      const PGPASSFILE = join(await tempDir(t), "pgpass");
      await writeFile(PGPASSFILE, `*:*:*:*:${PASSWORD}\n`, { mode: 0o600 });
      await refuses(onLoopback("guarded"), { PGPASSFILE }, /password/);
    },
  );

  await t.test("of a database without TLS, only sslmode=prefer makes do", async () => {
    await database.setTls("off");
    for (const mode of VERIFYING) await refuses(offLoopback("either", mode), trust, /TLS/);
    await opens(offLoopback("either", "&sslmode=prefer"));
  });
});
