// The example tool and its backend, used as its README says.
import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { BINARY, startServer, terminal } from "../support/doorbell.mjs";
import { formBrowser } from "../support/forms.mjs";
import { Child, projectPath } from "../support/process.mjs";
import { until } from "../support/wait.mjs";

const OWNER = "owner@example.com";
const POEM = /^.+\n.+\n.+\n$/;

async function startHaiku(t) {
  const server = await startServer(t);
  const key = await server.admin("service-keys", "create", "haiku");
  const backend = new Child(t, process.execPath, [projectPath("examples/haiku/backend.mjs")], {
    env: { DOORBELL_URL: server.url, DOORBELL_SERVICE_KEY: key, PORT: "0" },
  });
  const [url] = await backend.until("its URL", () => backend.stdout.match(/http\S+(?=\n)/));
  const tool = await terminal(t, null, {
    binary: join(dirname(BINARY), "haiku"),
    env: { HAIKU_SERVER: server.url, HAIKU_BACKEND: url, HAIKU_CREDENTIAL_STORE: "file" },
  });

  /** The command must end with this code, and print this. */
  async function expect(command, code, pattern) {
    const result = await tool.run(command.split(" "));
    assert.match(code === 0 ? result.stdout : result.stderr, pattern, result.stderr);
    assert.equal(result.code, code);
  }
  async function logIn() {
    const browser = formBrowser(server);
    await browser.signUp(OWNER);
    const login = tool.spawn(["login"]);
    const [link] = await login.until("a link", () => login.log.match(/http\S+auth_code=\S+(?=\s)/));
    await browser.approve(link);
    assert.equal((await login.finished()).stdout, `Signed in as ${OWNER}.\n`);
  }
  return { server, tool, expect, logIn };
}

test("a trial runs out, a free account runs out, and a paid plan unlocks premium", async (t) => {
  const { server, tool, expect, logIn } = await startHaiku(t);
  await expect("write --premium", 1, /need a paid plan; run `haiku login` first/);
  for (let poem = 0; poem < 3; poem++) await expect("write", 0, POEM);
  await expect("write", 1, /trial is out of credits; run `haiku login`/);

  await logIn();
  await expect("usage", 0, /^1500 of 1500 credits left on the free plan/);
  await expect("write --premium", 1, /need a paid plan; ask the operator/);
  for (let poem = 0; poem < 6; poem++) await expect("write", 0, POEM);
  await expect("write", 1, /you are out of credits/);

  await server.admin("users", "set-plan", OWNER, "pro");
  await until("the new plan", async () => (await tool.run(["usage"])).stdout.includes("pro plan"));
  await expect("write --premium", 0, POEM);
  await expect("usage", 0, /^8000 of 10000 credits left/);

  await expect("logout", 0, /^Signed out\.\n$/);
  await expect("write", 1, /trial is out of credits/);
});

test("an outage is not mistaken for a sign-out, and a revoked session starts no new trial", async (t) => {
  const { server, expect, logIn } = await startHaiku(t);
  await logIn();
  await server.stop();
  await expect("write", 1, /can't answer just now/);
  await server.admin("sessions", "revoke", OWNER);
  await server.start();
  await expect("write", 1, /session has ended; run `haiku login`/);
});
