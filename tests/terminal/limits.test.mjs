// A terminal limits and validates its input.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import { WebSocketServer } from "ws";
import { terminal } from "../support/doorbell.mjs";
import { listen } from "../support/net.mjs";
import { exits, OWNER, tokenOf } from "../support/person.mjs";

/** A terminal, and a mock that approves its login at once. Tests change what the `mock` sends. */
async function startApprover(t) {
  const user = { id: "a", email: OWNER, name: "a" };
  const secrets = { fingerprint_id: "a", fingerprint_hash: "a" };
  const mock = { polled: ["dbst_polled"], pushed: "dbst_pushed", message: "" };
  const http = createServer((request, response) => {
    const started = { ...secrets, login_url: url, user_code: "A", expires_in: 300, interval: 5 };
    const decided = () => ({ user: { ...user, ...secrets, auth_token: mock.polled.shift() } });
    const reply = request.url === "/v1/logins" ? started : decided();
    response.end(JSON.stringify({ ...reply, message: mock.message }));
  });
  new WebSocketServer({ server: http }).on("connection", (socket) => {
    const signedIn = { ...user, authToken: mock.pushed, fingerprintId: "a", fingerprintHash: "a" };
    const data = { type: "auth-result", user: signedIn, message: mock.message };
    socket.on("error", () => {});
    if (mock.pushed) socket.send(JSON.stringify({ type: "action", data }));
  });
  const { url } = await listen(t, http);
  const cli = await terminal(t, { url });
  async function logIn() {
    await exits(0, cli, ["login"]);
    return tokenOf(cli);
  }
  return { mock, cli, logIn };
}

test("a terminal never stores a malformed token", async (t) => {
  const { mock, logIn } = await startApprover(t);
  Object.assign(mock, { pushed: "two\nlines", polled: ["two words", "dbst_polled"] });
  assert.equal(await logIn(), "dbst_polled");
});

test("a terminal refuses a socket message over 1 MiB and a response over 4 MiB", async (t) => {
  const { mock, cli, logIn } = await startApprover(t);
  assert.equal(await logIn(), "dbst_pushed");
  Object.assign(mock, { message: "a".repeat(1 << 20), polled: ["dbst_polled"] });
  assert.equal(await logIn(), "dbst_polled");
  mock.message = "a".repeat(4 << 20);
  assert.match((await exits(1, cli, ["login", "--no-wait"])).stderr, /far too much data/);
});

test("a terminal falls back to polling when the socket acknowledges nothing", async (t) => {
  const { mock, logIn } = await startApprover(t);
  mock.pushed = null;
  assert.equal(await logIn(), "dbst_polled");
});

test("--with-token doesn't read an endless input to its end", async (t) => {
  const { cli } = await startApprover(t);
  const login = cli.spawn(["login", "--with-token"]);
  login.process.stdin.write("a".repeat(64 << 10));
  assert.match((await login.finished()).stderr, /not a token/);
});
