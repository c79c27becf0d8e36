// Where settings come from, and every reason not to start.
import assert from "node:assert/strict";
import { readdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { tempDir } from "../support/cleanup.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { listen } from "../support/net.mjs";
import { newMasterKey } from "../support/nodes.mjs";
import { query } from "../support/postgres.mjs";
import { output, projectPath, which } from "../support/process.mjs";
import { accountWithToken, service } from "../support/service.mjs";

const utf16 = (text) => Buffer.from(`\ufeff${text}`, "utf16le");
const crlf = (text) => text.replaceAll("\n", "\r\n");
const SAVED_AS = {
  "a byte-order mark": (text) => `\ufeff${text}`,
  CRLF: crlf,
  "UTF-16LE": (text) => utf16(crlf(text)),
  "UTF-16BE": (text) => utf16(text).swap16(),
};

const window = (every, credits = 400) => `{ credits = ${credits}, every = "${every}" }`;
const windows = (...list) => `[plans.free]\ncredits = 1500\nwindows = [${list.join(", ")}]`;

function assertRefused({ code, stderr }, pattern) {
  assert.match(stderr, pattern);
  assert.equal(code, 1);
}

test("the server refuses to start with a bad setting, and says which and where", async (t) => {
  // The port is taken, so a server that bound it before checking would complain of that instead.
  const { port } = await listen(t, createServer());
  async function serve(config, env) {
    const machine = await terminal(t, null);
    await writeFile(join(machine.home, "doorbell.toml"), config);
    const result = await machine.run(["serve"], {
      env: { DOORBELL_LISTEN: `127.0.0.1:${port}`, ...env },
    });
    assert.deepEqual((await readdir(machine.home)).sort(), ["doorbell.toml", "run"]);
    return result;
  }

  const cases = {
    "plain HTTP on every interface": [
      "",
      /DOORBELL_LISTEN: `listen`: plain HTTP is for loopback/,
      { DOORBELL_LISTEN: `0.0.0.0:${port}` },
    ],
    "a plain HTTP public URL": [
      'public_url = "http://auth.example.com"',
      /doorbell.toml:1: `public_url`: plain HTTP/,
    ],
    "a plain HTTP public URL behind a proxy": [
      'trusted_proxies = ["10.0.0.1"]\npublic_url = "http://auth.example.com"',
      /doorbell.toml:2: `public_url`: plain HTTP/,
    ],
    "HTTPS with nothing to provide it": [
      'public_url = "https://auth.example.com"',
      /`\[tls\]`.*`trusted_proxies`/,
    ],
    "an unknown setting": ['\n[login]\ncode_tll = "5m"', /doorbell.toml:3: .*code_tll.*code_ttl/],
    "a setting without its table": ["browser_proof = true", /:1: .*belongs under \[login\]/],
    "a setting under a table": ['[log]\nlisten = "x"', /:2: .*belongs above the first table/],
    "one table for a list of them": ['[providers]\nid = "x"', /as \[\[providers\]\]/],
    "an unknown variable": ["", /DOORBELL_PUBLIC_ULR: .*no setting/, { DOORBELL_PUBLIC_ULR: "x" }],
    "a wrong type": ['[plans.free]\ncredits = "many"', /doorbell.toml:2: `plans.free.credits`/],
    "a wrong duration": ['[sessions]\n\nidle = "soon"', /doorbell.toml:3: `sessions.idle`/],
    "a value out of range": ["[plans.free]\ncredits = -1", /doorbell.toml:2: .*from 0 to/],
    "a window without a length": [windows("{ credits = 4 }"), /:3: .*windows.*every/],
    "a window without credits": [windows('{ every = "5h" }'), /:3: .*windows.*credits/],
    "a window of no credits": [windows(window("5h", 0)), /:3: .*windows.*from 1 to/],
    "a window of no length": [windows(window("0s")), /:3: .*windows/],
    "a window of part of a second": [windows(window("1500ms")), /:3: .*windows.*second/],
    "a misspelt window": [windows('{ credits = 4, evry = "5h" }'), /:3: .*evry.*every/],
    "two windows of one length": [windows(window("1d"), window("24h")), /:3: .*windows.*length/],
    "nine windows": [windows(...[..."123456789"].map((n) => window(`${n}h`))), /:3: .*windows.*8/],
    "broken TOML": ['name = "Acme"\n[login\n', /doorbell.toml:2: /],
    "the right line in UTF-16": [utf16('\r\n\r\nnmae = "Acme"'), /doorbell.toml:3: .*nmae/],
    "a legacy code page": [Buffer.from('name = "Café"', "latin1"), /Save it as UTF-8/],
    "a missing secret file": [
      'master_key_file = "gone"',
      /doorbell.toml:1: `master_key_file`: .*gone/,
    ],
    "a missing settings file": ["", /gone.toml: could not read/, { DOORBELL_CONFIG: "gone.toml" }],
    "a port that is taken": ["", /could not listen on .*--listen/],
  };
  for (const [name, [config, pattern, env]] of Object.entries(cases)) {
    await t.test(name, async () => assertRefused(await serve(config, env), pattern));
  }

  await t.test("an invalid secret is not quoted in the error", async () => {
    for (const line of [
      'master_key = "8675309"',
      "master_key = 8675309",
      'database_url = "mysql://a:8675309@localhost"',
      'master_key = "8675309',
    ]) {
      const result = await serve(line);
      assertRefused(result, /doorbell.toml:1: /);
      assert.doesNotMatch(result.stderr, /8675309/);
    }
  });
});

for (const [database, postgres] of Object.entries({ SQLite: false, PostgreSQL: true })) {
  test(`the server refuses a wrong or lost master key, and a newer database (${database})`, async (t) => {
    const server = await startServer(t, { postgres });
    await server.stop();
    const keyFile = join(server.dataDir, "master.key");
    assert.equal((await stat(keyFile)).mode & 0o777, 0o600);
    const key = (await readFile(keyFile, "utf8")).trim();
    await rm(keyFile);
    assertRefused(await server.run("serve"), /master key .* is not in .*master\.key.*`master_key`/);
    await writeFile(server.configFile, `master_key = "${newMasterKey()}"`);
    assertRefused(await server.run("serve"), /`master_key` is not the key of this database/);
    await writeFile(server.configFile, `master_key = "${key}"`);
    await server.start();
    await server.stop();

    const upgrade = "INSERT INTO migrations VALUES (9999)";
    if (postgres) await query(server.databaseUrl, upgrade);
    else
      await output(which("python3"), [
        "-c",
        `import sqlite3, sys; sqlite3.connect(sys.argv[1], isolation_level=None).execute("${upgrade}")`,
        join(server.dataDir, "doorbell.db"),
      ]);
    assertRefused(await server.run("serve"), /newer than this doorbell.*Upgrade doorbell/);
  });
}

test("environment variables override the file, and a secret can come from a file", async (t) => {
  const keyFile = join(await tempDir(t), "key");
  const key = newMasterKey();
  await writeFile(keyFile, `${key}\n`);
  const env = {
    DOORBELL_NAME: "2048",
    DOORBELL_PLANS__FREE__CREDITS: "42",
    DOORBELL_PLANS__FREE__FEATURES: '["search"]',
    DOORBELL_MASTER_KEY_FILE: keyFile,
  };
  const server = await startServer(t, { config: 'name = "Acme"\n[plans.free]\ncredits = 7', env });
  const { limit, features } = await (
    await service(server)
  ).check({ token: await accountWithToken(server) });
  assert.deepEqual([limit, features], [42, ["search"]]);
  assert.match((await formBrowser(server).request("/login")).text, /<title>.*2048/);
  assert.ok(!(await readdir(server.dataDir)).includes("master.key"));
});

test("settings and secrets saved on Windows load like clean ones", async (t) => {
  const key = newMasterKey();
  const server = await startServer(t, { config: `master_key = "${key}"` });
  for (const [form, save] of Object.entries(SAVED_AS)) {
    await t.test(form, async () => {
      await writeFile(join(dirname(server.configFile), "key"), save(`${key}\n`));
      await server.restart({ config: save('name = "Café 東京"\nmaster_key_file = "key"\n') });
      assert.match((await formBrowser(server).request("/login")).text, /Café 東京/);
    });
  }
});

test("init writes the reference as a private file that loads, and never replaces one", async (t) => {
  const machine = await terminal(t, null);
  const file = join(machine.home, "doorbell.toml");
  assert.equal((await machine.run(["init"])).code, 0);
  const config = await readFile(file, "utf8");
  assert.equal(
    config,
    await readFile(projectPath("crates/server/src/base/config/reference.toml"), "utf8"),
  );
  assert.equal((await stat(file)).mode & 0o777, 0o600);
  await startServer(t, { config });

  await writeFile(file, "# edited");
  assertRefused(await machine.run(["init"]), /exists already/);
  assert.equal(await readFile(file, "utf8"), "# edited");
});

test("deploy/doorbell.toml starts a server", async (t) => {
  const config = await readFile(projectPath("deploy/doorbell.toml"), "utf8");
  const server = await startServer(t, { config });
  assert.match((await formBrowser(server).request("/login")).text, /Acme CLI/);
});
