// Clients of `/ws` get the frames that 0.1 sent, whether they are signed in or anonymous.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { startServer } from "../support/doorbell.mjs";
import { browserOf, OWNER } from "../support/person.mjs";
import { RELEASED_SOURCE } from "../support/released.mjs";
import { service } from "../support/service.mjs";
import { openSocket } from "../support/socket.mjs";
import { shownValue } from "./support/second-factor.mjs";
import { assertKept } from "./support/transcript.mjs";
import { withBoth } from "./support/versions.mjs";

/** The types of message that 0.1's protocol lets the server send. */
async function releasedActions() {
  const source = await readFile(join(RELEASED_SOURCE, "crates/protocol/src/socket.rs"), "utf8");
  const variants = source.match(/pub enum ServerAction \{[^]*?\n\}/)[0].match(/(?<=^ {4})\w+/gm);
  const spelt = variants.map((name) => name.replace(/\B[A-Z]/g, "-$&").toLowerCase());
  return spelt.filter((type) => type !== "unknown");
}

async function socketScript(t, binary) {
  const transcript = [];
  const server = await startServer(t, { binary });
  const [browser, backend] = [await browserOf(server, OWNER), await service(server)];

  async function connect() {
    const socket = await openSocket(t, server);
    const note = (asked, answer) =>
      transcript.push({ asked, answer, rules: { loose: ["fingerprintHash", "error"] } }) && answer;
    const hear = async (type) => note(type, await socket.action(type));
    async function send(type, fields, reply) {
      note(`the ack of ${type}`, await socket.send({ type, fingerprintId: "pc", ...fields }));
      return reply && hear(reply);
    }
    return { ...socket, note, hear, send };
  }

  const socket = await connect();
  const { note, hear, send } = socket;
  note("a ping", await socket.ping());
  socket.sendRaw('{"type":"action","txid":900}');
  note("an envelope with no data", await socket.ack());
  await send("no-such-action", {}, "action-error");
  await send("usage", { authToken: "dbst_wrong" }, "action-error");

  await send("init", {}, "init-response");
  await backend.check({ fingerprint_id: "pc", address: "127.0.0.1", cost: 50 });
  await send("usage", {}, "usage-response");

  await browser.deny((await send("login-code-request", {}, "login-code-response")).loginUrl);
  await hear("auth-result");
  await send("login-status-request", { fingerprintHash: "wrong" }, "auth-result");

  const { loginUrl, fingerprintHash } = await send("login", {}, "login-code-response");
  await browser.approve(loginUrl);
  const { id, authToken } = (await hear("auth-result")).user;
  await backend.check({ token: authToken, cost: 5 });
  await send("init", { authToken }, "init-response");
  await backend.call("PUT", `/v1/users/${id}/plan`, { plan: "pro" });
  await hear("usage-response");

  const second = await connect();
  await second.send("login-status-request", { fingerprintHash }, "auth-result");
  await second.send("clear-auth-token", { authToken });
  await hear("session-revoked");

  await server.restart({ config: "login.browser_proof = true" });
  note("the close at a restart", (await socket.closed()).code);
  const proving = await connect();
  await proving.send("login", {}, "action-error");
  const login = await proving.send("login", { acceptsProof: true }, "login-code-response");
  const proof = shownValue(await browser.approve(login.loginUrl));
  await proving.hear("proof-required");
  const claim = { fingerprintHash: login.fingerprintHash };
  await proving.send("login-status-request", { ...claim, proof: "BBBB-BBBB" }, "action-error");
  await proving.send("login-status-request", { ...claim, proof }, "auth-result");
  return transcript;
}

test("every message of 0.1's socket keeps its fields and their values", async (t) => {
  const [earlier, later] = await withBoth((binary) => socketScript(t, binary));
  assertKept(earlier, later);

  const actions = earlier.filter(({ asked, answer }) => answer.type === asked);
  assert.deepEqual(new Set(actions.map(({ asked }) => asked)), new Set(await releasedActions()));
});
