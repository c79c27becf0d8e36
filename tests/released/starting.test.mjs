// What 0.1 started with still starts, on the same address. It may draw a warning.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { accepts, freePort } from "../support/net.mjs";
import { exits } from "../support/person.mjs";
import { operatorShell, serveAt } from "./support/launch.mjs";
import { testBoth } from "./support/versions.mjs";

const STRIPE = (port) => `[stripe]\napi_url = "http://127.0.0.1:${port}"\n`;
const STRIPE_SECRETS = 'secret_key = "sk_test_1"\nwebhook_secret = "whsec_1"\n';

/** Each gets a port that is not the server's, and gives variables or the text of a file. */
const SURROUNDINGS = {
  "a platform's variables": (port) => ({
    env: { PORT: port, HOST: "0.0.0.0", DATABASE_URL: `postgres://app@127.0.0.1:${port}/app` },
  }),
  "DOORBELL_PORT, which is no setting": (port) => ({ env: { DOORBELL_PORT: port } }),
  "what Kubernetes sets for a service named doorbell": (port) => ({
    env: {
      DOORBELL_PORT: `tcp://127.0.0.1:${port}`,
      DOORBELL_PORT_7400_TCP: `tcp://127.0.0.1:${port}`,
      DOORBELL_PORT_7400_TCP_ADDR: "127.0.0.1",
      DOORBELL_PORT_7400_TCP_PORT: port,
      DOORBELL_PORT_7400_TCP_PROTO: "tcp",
      DOORBELL_SERVICE_HOST: "127.0.0.1",
      DOORBELL_SERVICE_PORT: port,
      DOORBELL_SERVICE_PORT_HTTP: port,
    },
  }),
  "the variables of terminals and backends": (port) => ({
    env: {
      DOORBELL_SERVER: `http://localhost:${port}`,
      DOORBELL_URL: `http://localhost:${port}`,
      DOORBELL_TOKEN: "not a token",
      DOORBELL_TOKEN_FILE: "no-such-file",
      DOORBELL_PROFILE: "work",
      DOORBELL_CREDENTIAL_STORE: "keyring",
      DOORBELL_SERVICE_KEY: "dbsk_1",
      DOORBELL_CONFIG_DIR: "no-such-folder",
    },
  }),
  "empty variables, of settings and of none": () => ({
    env: {
      DOORBELL_CONFIG: "",
      DOORBELL_LISTEN: "",
      DOORBELL_DATABASE_URL: "",
      DOORBELL_MASTER_KEY_FILE: "",
      DOORBELL_NO_SUCH_SETTING: "",
    },
  }),
  "quotes that an env file left around secrets": (port) => ({
    env: {
      DOORBELL_NAME: '"Acme"',
      DOORBELL_STRIPE__SECRET_KEY: '"sk_test_1"',
      DOORBELL_STRIPE__WEBHOOK_SECRET: "'whsec_1'",
    },
    config: STRIPE(port),
  }),
  "quotes and white space around other values": () => ({
    env: { DOORBELL_LOG__LEVEL: '"warn"', DOORBELL_LOGIN__CODE_TTL: " 2 minutes\r\n" },
  }),
  "Stripe's secrets in each other's place, and Stripe out of reach": (port) => ({
    config: `${STRIPE(port)}secret_key = "whsec_1"\nwebhook_secret = "sk_test_1"
      [plans.pro]\ncredits = 10\nstripe_price = "prod_1"`,
  }),
  "prices without Stripe": () => ({
    config: `[plans.pro]\ncredits = 0\nstripe_price = "price_1"
      overage = { limit = 0, stripe_price = "price_1", meter_event = "" }`,
  }),
  "two plans that share a price for overage, one of them named team": (port) => ({
    config: `${STRIPE(port)}${STRIPE_SECRETS}
      [plans.pro]\ncredits = 10\nstripe_price = "price_1"
      overage = { limit = 5, stripe_price = "price_3", meter_event = "credits" }
      [plans.team]\ncredits = 5\nstripe_price = "price_2"
      overage = { limit = 5, stripe_price = "price_3", meter_event = "credits" }`,
  }),
  "providers and a mail relay that are out of reach": (port) => ({
    config: `[mail]\nsmtp_url = "smtp://127.0.0.1:${port}"\nfrom = "login@acme.example"
      [[providers]]\nid = "sso"\nkind = "oidc"\nissuer = "http://127.0.0.1:${port}/"
      client_id = ""\nclient_secret = ""`,
  }),
  "settings at odds with each other, or with no use": () => ({
    config: `clients = []\ntrusted_proxies = ["0.0.0.0/0", "::1"]
      database_prepared_statements = true\ndatabase_connections = 1000
      sessions = { idle = "90years", lifetime = "1s" }
      jwt = { audience = "not a URL", lifetime = "1h" }\nkeys.rotate_every = "1m"`,
  }),
};

async function issuerAt(url) {
  return (await (await fetch(`${url}/.well-known/oauth-authorization-server`)).json()).issuer;
}

testBoth("the server starts where its settings say, whatever else is set", async (t, binary) => {
  for (const [what, surroundings] of Object.entries(SURROUNDINGS)) {
    await t.test(`with ${what}`, async (t) => {
      const [port, other] = [await freePort(), await freePort()];
      const { env, config = "" } = surroundings(other);
      const shell = await operatorShell(t, binary, env);
      await writeFile(join(shell.home, "doorbell.toml"), `listen = "127.0.0.1:${port}"\n${config}`);
      await serveAt(shell, `http://127.0.0.1:${port}`);
      assert.equal(await issuerAt(`http://127.0.0.1:${port}`), `http://localhost:${port}`);
      assert.equal(await accepts(other), false);
      assert.ok(existsSync(join(shell.env.XDG_DATA_HOME, "doorbell-server/doorbell.db")));
    });
  }
});

testBoth("with no address given, it is 127.0.0.1:7400 whatever PORT says", async (t, binary) => {
  const port = await freePort();
  for (const env of [{}, { PORT: port }, { DOORBELL_PORT: port }]) {
    const shell = await operatorShell(t, binary, { ...env, DOORBELL_LOG__FORMAT: "json" });
    const server = shell.spawn(["serve"]);
    // No test owns that port, so a server that finds it taken has answered as well.
    const chosen = /"message":"listening".*"address":"(.*?)"|could not listen on (\S+)/;
    const [, bound, taken] = await server.until("it listened", () => server.log.match(chosen));
    assert.equal(bound ?? taken, "127.0.0.1:7400");
    await server.stop();
  }
});

testBoth("a flag wins over a variable, and a variable over the file", async (t, binary) => {
  const [inFile, inVariable, inFlag] = [await freePort(), await freePort(), await freePort()];
  const shell = await operatorShell(t, binary);
  const config = `listen = "localhost:${inFile}"\ndata_dir = "file"`;
  await writeFile(join(shell.home, "doorbell.toml"), config);
  const env = { DOORBELL_LISTEN: `localhost:${inVariable}`, DOORBELL_DATA_DIR: "variable" };
  for (const [port, folder, args, options] of [
    [inFile, "file"],
    [inVariable, "variable", [], { env }],
    [inFlag, "flag", ["--listen", `localhost:${inFlag}`, "--data-dir", "flag"], { env }],
  ]) {
    await serveAt(shell, `http://127.0.0.1:${port}`, args, options);
    assert.ok(existsSync(join(shell.home, folder, "doorbell.db")), folder);
  }
});

testBoth("the file is --config's, else DOORBELL_CONFIG's, in UTF-8 or -16", async (t, binary) => {
  const shell = await operatorShell(t, binary, { DOORBELL_CONFIG: "variable/settings.toml" });
  await writeFile(join(shell.home, "doorbell.toml"), "not read");
  for (const [folder, encoding, args] of [
    ["variable", "utf8", []],
    ["flag", "utf16le", ["--config", "flag/settings.toml"]],
  ]) {
    const port = await freePort();
    const config = `\ufefflisten = "127.0.0.1:${port}"\r\ndata_dir = "data"\r\n`;
    await mkdir(join(shell.home, folder));
    await writeFile(join(shell.home, folder, "settings.toml"), config, encoding);
    await serveAt(shell, `http://127.0.0.1:${port}`, args);
    assert.ok(existsSync(join(shell.home, folder, "data/doorbell.db")), "relative to the file");
  }
});

testBoth("a misspelt setting stops the start, with exit code 1", async (t, binary) => {
  const shell = await operatorShell(t, binary, {
    DOORBELL_LISTEN: `127.0.0.1:${await freePort()}`,
  });
  const env = { DOORBELL_PUBLIC_ULR: "http://localhost" };
  assert.match((await exits(1, shell, ["serve"], { env })).stderr, /DOORBELL_PUBLIC_ULR/);
  await writeFile(join(shell.home, "doorbell.toml"), 'public_ulr = "http://localhost"');
  assert.match((await exits(1, shell, ["serve"])).stderr, /public_ulr/);
});
