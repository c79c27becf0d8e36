// The variables that 0.1's terminal reads from its surroundings. Those that only choose a server,
// a token or a profile are tried along with the commands.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { createAuthority } from "../support/certificates.mjs";
import { startServer, terminal } from "../support/doorbell.mjs";
import { startKeyring } from "../support/keyring.mjs";
import { exits, report, waitingLogin } from "../support/person.mjs";
import { HIDDEN_HOST, startForwardProxy, startReverseProxy } from "../support/proxies.mjs";
import { accountWithToken } from "../support/service.mjs";
import { openTmux } from "../support/tmux.mjs";
import { testBoth } from "./support/versions.mjs";

// Leads to this machine, yet isn't a loopback address, which the client would never proxy.
const THIS_HOST = "0.0.0.0";

async function withToken(t, binary, env) {
  const server = await startServer(t, { binary });
  const [token, cli] = [await accountWithToken(server), await terminal(t, server, { binary, env })];
  const logIn = (code, env, ...args) =>
    exits(code, cli, ["login", "--with-token", ...args], { input: token, env });
  return { server, token, cli, logIn };
}

testBoth("flags win over variables, and variables over what is stored", async (t, binary) => {
  const { server, token, cli, logIn } = await withToken(t, binary);
  const stopped = await startReverseProxy(t, server);
  await stopped.stop();
  const env = { DOORBELL_SERVER: stopped.url, DOORBELL_PROFILE: "work" };
  await logIn(0, env, "--server", server.url, "--profile", "default");
  await logIn(1, { DOORBELL_SERVER: stopped.url });

  const tokenWith = async (env) => (await report(cli, ["token"], { env })).token;
  assert.equal(await tokenWith({ DOORBELL_TOKEN: " dbat_other\n" }), "dbat_other");
  assert.equal(await tokenWith({ DOORBELL_TOKEN: "", DOORBELL_PROFILE: "" }), token);
  await exits(4, cli, ["token"], { env: { DOORBELL_PROFILE: "work" } });
});

testBoth("DOORBELL_CREDENTIAL_STORE takes auto, keyring and file", async (t, binary) => {
  const keyring = await startKeyring(t);
  const { cli, logIn } = await withToken(t, binary);
  const store = (choice) => ({ DOORBELL_CREDENTIAL_STORE: choice, DOORBELL_PROFILE: choice });
  for (const [choice, entries] of [
    ["file", 0],
    ["auto", 1],
    ["Keyring", 2],
  ]) {
    await logIn(0, { ...store(choice), ...keyring.env });
    assert.equal(await keyring.count(), entries, choice);
  }

  // With a keyring that is locked, only `auto` turns to the file.
  await keyring.lock();
  await exits(1, cli, ["token"], { env: { ...store("auto"), ...keyring.env } });
  await logIn(0, { ...store("AUTO"), ...keyring.env, DOORBELL_PROFILE: "second" });
  const required = { ...store("keyring"), ...keyring.env, DOORBELL_PROFILE: "third" };
  assert.equal(JSON.parse((await logIn(1, required, "--json")).stdout).reason, "keyring_locked");
});

testBoth("credentials rest under the XDG folders, or else under HOME", async (t, binary) => {
  const { cli, logIn } = await withToken(t, binary);
  for (const [config, state, given] of [
    ["settings", "state", (folder) => join(cli.home, folder)],
    [".config", ".local/state", () => undefined],
  ]) {
    await logIn(0, { XDG_CONFIG_HOME: given(config), XDG_STATE_HOME: given(state) });
    assert.ok(existsSync(join(cli.home, config, "doorbell/default.credentials")), config);
    assert.ok(existsSync(join(cli.home, state, "doorbell/credentials.key")), state);
  }
});

testBoth("HTTPS_PROXY, NO_PROXY and SSL_CERT_FILE are obeyed", async (t, binary) => {
  const { server, logIn } = await withToken(t, binary);
  const authority = await createAuthority(t);
  const certificate = await authority.issue(`DNS:${HIDDEN_HOST},IP:${THIS_HOST}`);
  const site = await startReverseProxy(t, server, { certificate });
  const proxy = await startForwardProxy(t, { hidden: site });
  const env = { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: authority.certFile };

  // Only the proxy knows the way to the one, and it refuses the other.
  const hidden = { ...env, DOORBELL_SERVER: `https://${HIDDEN_HOST}` };
  const direct = { ...env, DOORBELL_SERVER: `https://${THIS_HOST}:${site.port}` };
  await logIn(0, hidden);
  await logIn(1, { ...hidden, SSL_CERT_FILE: undefined });
  await logIn(1, direct);
  await logIn(0, { ...direct, NO_PROXY: `a.test,${THIS_HOST}`, DOORBELL_PROFILE: "direct" });
});

testBoth("BROWSER opens the link, unless --no-browser is given", async (t, binary) => {
  const cli = await terminal(t, await startServer(t, { binary }), { binary });
  const [script, note] = [join(cli.home, "browser"), join(cli.home, "opened")];
  await writeFile(script, '#!/bin/sh\necho "$@" >> "$HOME/opened"\n', { mode: 0o755 });
  await writeFile(note, "");
  const env = { BROWSER: `${cli.home}/missing:${script} --tab %s` };

  await waitingLogin(cli, ["--no-browser"], { env });
  const login = await waitingLogin(cli, [], { env });
  await login.until("a browser", async () => (await readFile(note, "utf8")).includes(login.url));
  assert.equal(await readFile(note, "utf8"), `--tab ${login.url}\n`);
});

testBoth("NO_COLOR turns colour and bold off", async (t, binary) => {
  const cli = await terminal(t, await startServer(t, { binary }), { binary });
  async function isStyled(env) {
    const tty = await openTmux(t, [binary, "login"], { env: { ...cli.env, ...env } });
    await tty.waitFor(/[A-Z]{4}-[A-Z]{4}/);
    return (await tty.screen({ colours: true })).includes("\x1b[");
  }
  assert.deepEqual([await isStyled({}), await isStyled({ NO_COLOR: "1" })], [true, false]);
});
