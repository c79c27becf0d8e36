// What `login` shows, at a TTY and away from one, and when it opens a browser.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { test } from "node:test";
import { OWNER, emailOf, exits, report, signedOut } from "../support/person.mjs";
import { atTty, loginPrompt, scan } from "../support/screen.mjs";
import { until } from "../support/wait.mjs";

const ESCAPE = "\x1b";

/** Puts an `xdg-open` in the home, which notes its argument and then runs `ending`. */
async function launcher(cli, ending = "") {
  const [path, notes] = [join(cli.home, "xdg-open"), join(cli.home, "opened")];
  await writeFile(path, `#!/bin/sh\nprintf %s "$1" > "${notes}"\n${ending}\n`, { mode: 0o755 });
  return { path, opened: async () => (existsSync(notes) ? readFile(notes, "utf8") : "") };
}

test("the countdown runs, and is replaced by the account's name on approval", async (t) => {
  const { cli, browser } = await signedOut(t);
  const tty = await atTty(t, cli, ["login"]);
  const { url, code } = await loginPrompt(tty);
  const [, first] = await tty.waitFor(/Waiting for your approval \(([45]:\d\d) left\)$/);
  await tty.waitFor(new RegExp(`\\((?!${first})\\d:\\d\\d left\\)$`));
  assert.equal((await tty.screen()).match(/Waiting/g).length, 1);
  assert.ok((await browser.request(url)).text.includes(code));

  await browser.approve(url);
  assert.equal(await tty.exitCode(), 0);
  await tty.waitFor(/^Signed in as owner@example\.com\.$/m);
  assert.doesNotMatch(await tty.screen(), /Waiting|left\)/);
});

test("on a headless or remote machine no browser opens, and the QR code signs in", async (t) => {
  const { cli, browser } = await signedOut(t);
  const { opened } = await launcher(cli);
  const PATH = [cli.home, cli.env.PATH].join(delimiter);
  const places = {
    "no display": {},
    SSH: { DISPLAY: ":77", SSH_CONNECTION: "127.0.0.1 50000 127.0.0.1 22" },
    "a container": { DISPLAY: ":77", container: "podman" },
    WSL: { DISPLAY: ":77", WSL_DISTRO_NAME: "Debian" },
  };
  for (const [place, env] of Object.entries(places)) {
    await t.test(place, async (t) => {
      const tty = await atTty(t, cli, ["login"], { env: { PATH, ...env } });
      const { url } = await loginPrompt(tty);
      assert.equal(scan(await tty.screen()), url);
      await browser.approve(url);
      assert.equal(await tty.exitCode(), 0);
      assert.equal(await opened(), "");
    });
  }
});

test("BROWSER is given the link, unless --no-browser says otherwise", async (t) => {
  const { cli, browser } = await signedOut(t);
  const { path, opened } = await launcher(cli);
  const declined = await atTty(t, cli, ["login", "--no-browser"], { env: { BROWSER: path } });
  await browser.approve((await loginPrompt(declined)).url);
  assert.equal(await declined.exitCode(), 0);
  assert.equal(await opened(), "");

  const tty = await atTty(t, cli, ["login"], { env: { BROWSER: path } });
  assert.equal(await until("the launcher", opened), (await loginPrompt(tty)).url);
  assert.equal(scan(await tty.screen()), undefined);
});

test("after a missing or failing launcher, the login goes on with a QR code", async (t) => {
  const { cli, browser } = await signedOut(t);
  for (const BROWSER of [join(cli.home, "missing"), (await launcher(cli, "exit 1")).path]) {
    const tty = await atTty(t, cli, ["login"], { env: { BROWSER } });
    await tty.waitFor(/The browser did not open[^]*^http/m);
    await browser.approve(scan(await tty.screen()));
    assert.equal(await tty.exitCode(), 0);
  }
});

test("a launcher that never exits blocks neither the login nor its output", async (t) => {
  const { cli, browser } = await signedOut(t);
  const { path, opened } = await launcher(cli, 'while [ -e "$0" ]; do sleep 0.2; done');
  const login = cli.spawn(["login"], { env: { BROWSER: path } });
  await browser.approve(await until("the launcher", opened));
  assert.equal((await login.finished()).code, 0);
});

test("without a TTY there are plain lines, and only the result on stdout", async (t) => {
  const { cli, browser } = await signedOut(t);
  const login = cli.spawn(["login"], { input: "" });
  const [, url] = await login.until("a link", () => login.stderr.match(/^(http\S+)\n/m));
  await browser.approve(url);
  const { code, stdout, stderr } = await login.finished();
  assert.deepEqual([code, stdout], [0, `Signed in as ${OWNER}.\n`]);
  assert.match(stderr, /^[ -~\n]+$/);
  assert.doesNotMatch(stderr, /left\)/);
});

test("--no-wait prints the link and exits, and --resume finishes the login once", async (t) => {
  const { server, cli, browser } = await signedOut(t, { env: { DOORBELL_SERVER: undefined } });
  const waiting = await report(cli, ["login", "--no-wait", "--server", server.url]);
  assert.deepEqual(Object.keys(waiting), ["event", "url", "code", "expires_in"]);
  await browser.approve(waiting.url);

  const { stdout } = await exits(0, cli, ["login", "--resume", "--json"]);
  const { event, user } = JSON.parse(stdout.trim().split("\n").at(-1));
  assert.deepEqual([event, user.email], ["signed_in", OWNER]);
  assert.equal(await emailOf(cli), OWNER);
  const again = await exits(1, cli, ["login", "--resume"]);
  assert.match(again.stderr, /no login is waiting.*`doorbell login`/);
});

test("a --resume that is killed can be run again", async (t) => {
  const { cli, browser } = await signedOut(t);
  const { url } = await report(cli, ["login", "--no-wait"]);
  const impatient = cli.spawn(["login", "--resume", "--json"]);
  await impatient.event("waiting");
  await impatient.stop();
  await browser.approve(url);
  await exits(0, cli, ["login", "--resume"]);
});

test("on an 80 by 24 screen, the link has a row of its own and is visible with the code", async (t) => {
  const { cli, browser } = await signedOut(t);
  const tty = await atTty(t, cli, ["login"], { columns: 80, rows: 24 });
  await tty.waitFor(/left\)/);
  const { url } = await loginPrompt(tty);
  const inView = (await tty.screen({ colours: true })).split("\n").slice(-24);
  assert.ok(inView.includes(url), inView.join("\n"));
  await browser.approve(url);
  assert.equal(await tty.exitCode(), 0);
});

test("NO_COLOR leaves no colour or bold, and the QR code still scans", async (t) => {
  const { cli } = await signedOut(t);
  for (const NO_COLOR of [undefined, "1"]) {
    const tty = await atTty(t, cli, ["login"], { env: { NO_COLOR } });
    const { url } = await loginPrompt(tty);
    assert.equal((await tty.screen({ colours: true })).includes(ESCAPE), !NO_COLOR);
    assert.equal(scan(await tty.screen()), url);
  }
});
