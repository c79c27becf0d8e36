// The commands of a signed-in person, and what scripts rely on.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { dirname } from "node:path";
import { test } from "node:test";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { BINARY, terminal } from "../support/doorbell.mjs";
import { OWNER, exits, isLive, report, signedIn, signedOut, tokenOf } from "../support/person.mjs";
import { output, projectPath, which } from "../support/process.mjs";
import { service } from "../support/service.mjs";
import { logIn } from "../support/steps.mjs";

const NEEDING_A_LOGIN = ["whoami", "token", "usage", "upgrade", "sessions", "logout --all"];

async function anotherTerminal(t, { server, browser }) {
  const cli = await terminal(t, server);
  await logIn(cli, browser);
  return cli;
}

test("signed out, each command exits with 4, names the remedy and prints no result", async (t) => {
  const cli = await terminal(t, null);
  for (const command of NEEDING_A_LOGIN) {
    const { stdout, stderr } = await exits(4, cli, command.split(" "));
    assert.equal(stdout, "");
    assert.match(stderr, /not signed in; run `doorbell login`/);
  }
});

test("a wrong argument or variable exits with 2, and is named", async (t) => {
  const { cli } = await signedOut(t);
  for (const [command, env, complaint] of [
    ["logon", {}, /logon/],
    ["login --no-wait --resume", {}, /--resume/],
    ["sessions revoke", {}, /<ID>/],
    ["sessions revoke ..", {}, /session's id/],
    ["whoami --profile ../work", {}, /profile's name/],
    ["whoami", { DOORBELL_CREDENTIAL_STORE: "vault" }, /DOORBELL_CREDENTIAL_STORE/],
    ["whoami", { DOORBELL_TOKEN: "two words" }, /DOORBELL_TOKEN/],
  ]) {
    assert.match((await exits(2, cli, command.split(" "), { env })).stderr, complaint);
  }
});

test("with the server down, login exits with 1 and names the server's URL", async (t) => {
  const { server, cli } = await signedOut(t);
  await server.stop();
  const { stdout, stderr } = await exits(1, cli, ["login", "--json"]);
  assert.equal(JSON.parse(stdout).reason, "unavailable");
  assert.ok(stderr.includes(`can't reach ${server.url}`), stderr);
});

test("token prints the token alone, and --jwt one that the published keys verify", async (t) => {
  const { server, cli, token } = await signedIn(t);
  assert.equal((await exits(0, cli, ["token"])).stdout, `${token}\n`);
  const keys = createRemoteJWKSet(new URL("/.well-known/jwks.json", server.url));
  const { stdout } = await exits(0, cli, ["token", "--jwt"]);
  const { payload } = await jwtVerify(stdout.trimEnd(), keys, { issuer: server.url });
  assert.equal(payload.sub, (await report(cli, ["whoami"])).user.id);
});

test("usage shows the credits, and what to do near the limit and at it", async (t) => {
  const { server, cli, token } = await signedIn(t);
  const backend = await service(server);
  async function usageAfter(cost) {
    await backend.record({ token, cost });
    return (await exits(0, cli, ["usage"])).stdout;
  }
  assert.match(await usageAfter(150), /free\n.*10%\n *150 of 1,500 used, 1,350 left\nResets.*\n$/);
  assert.match(await usageAfter(1349), /99%[^]* 1 left[^]*running low.*operator/);
  assert.match(await usageAfter(1), /100%[^]* 0 left[^]*out of credits/);
  assert.match(await usageAfter(500), /100%[^]*2,000 of 1,500 used, 0 left/);

  const { plan, usage, limit, remaining, resets_at } = await report(cli, ["usage"]);
  assert.deepEqual([plan, usage, limit, remaining], ["free", 2000, 1500, 0]);
  assert.ok(Date.parse(resets_at) > Date.now());
  assert.match((await exits(1, cli, ["upgrade"])).stderr, /sells no plans/);
});

test("sessions lists terminals, browsers and API tokens, and marks this one", async (t) => {
  const { server, cli } = await signedIn(t);
  await server.admin("tokens", "create", OWNER, "--name", "nightly build");
  const { sessions } = await report(cli, ["sessions"]);
  assert.equal(new Set(sessions.map(({ kind }) => kind)).size, 3);

  const { stdout } = await exits(0, cli, ["sessions"]);
  const { id } = sessions.find(({ current }) => current);
  assert.match(stdout, new RegExp(`^${id} .*doorbell \\d.*127\\.0\\.0\\.1.*this one`, "m"));
  assert.match(stdout, /API token +nightly build/);
});

test("a revoked terminal is told so once, and is then simply signed out", async (t) => {
  const person = await signedIn(t);
  const lost = await anotherTerminal(t, person);
  const { id } = (await report(lost, ["sessions"])).sessions.find(({ current }) => current);
  await exits(0, person.cli, ["sessions", "revoke", id]);
  assert.match((await exits(4, lost, ["whoami"])).stderr, /revoked.*`doorbell login`/);
  assert.match((await exits(4, lost, ["whoami"])).stderr, /not signed in/);
  await exits(1, person.cli, ["sessions", "revoke", "no-such-session"]);
});

test("sessions revoke --others leaves only this terminal", async (t) => {
  const person = await signedIn(t);
  const other = await anotherTerminal(t, person);
  await exits(0, person.cli, ["sessions", "revoke", "--others"]);
  await exits(4, other, ["whoami"]);
  assert.equal((await report(person.cli, ["sessions"])).sessions.length, 1);
});

test("logout --all ends terminals, browsers and API tokens", async (t) => {
  const person = await signedIn(t);
  const { server, cli, browser } = person;
  const tokens = [
    person.token,
    await tokenOf(await anotherTerminal(t, person)),
    await server.admin("tokens", "create", OWNER),
  ];
  assert.deepEqual(await report(cli, ["logout", "--all"]), { session: "revoked", all: true });
  for (const token of tokens) assert.equal(await isLive(server, token), false);
  assert.equal((await browser.request("/account")).url.pathname, "/login");
  await exits(4, cli, ["token"]);
});

test("completions work in bash, and exist for the other shells", async (t) => {
  const cli = await terminal(t, null);
  const { stdout: script } = await exits(0, cli, ["completions", "bash"]);
  const pressTab = `COMP_WORDS=(doorbell login --no-) COMP_CWORD=2
    _doorbell doorbell --no- login; echo "\${COMPREPLY[*]}"`;
  const offered = await output(which("bash"), [], { input: script + pressTab });
  assert.equal(offered, "--no-browser --no-wait");
  for (const shell of ["zsh", "fish", "powershell", "elvish"]) {
    assert.match((await exits(0, cli, ["completions", shell])).stdout, /with-token/);
  }
});

test("the manual's examples run as written", async (t) => {
  const { server, browser } = await signedOut(t);
  const manual = await readFile(projectPath("docs/guides/terminals.md"), "utf8");
  const [profiles, start, resume, create, ci] = [...manual.matchAll(/```sh\n([^`]+)```/g)].map(
    ([, example]) => example.replaceAll("https://auth.acme.example", server.url),
  );
  const API_TOKEN = await server.admin(
    ...create.replace("EMAIL", OWNER).trim().split(" ").slice(2),
  );
  const PATH = `${dirname(BINARY)}:${process.env.PATH}`;
  const shell = await terminal(t, null, { binary: which("sh"), env: { PATH, API_TOKEN } });
  const run = async (example) => (await exits(0, shell, ["-ec", example])).stdout;

  const login = shell.spawn(["-ec", profiles]);
  await browser.approve((await login.until("a link", () => login.stderr.match(/http\S+\n/)))[0]);
  assert.match((await login.finished()).stdout, /Profile +work/);
  await browser.approve(JSON.parse(await run(start)).url);
  assert.match(await run(resume), /"signed_in"/);
  await exits(0, shell, ["-ec", "doorbell logout"]);
  assert.equal(JSON.parse(await run(ci)).user.email, OWNER);
});
