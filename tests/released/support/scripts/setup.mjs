// The commands with which someone tries doorbell, and sets a server up.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { freePort } from "../../../support/net.mjs";
import { operatorShell, untilReady } from "../launch.mjs";
import { commandRunner } from "./commands.mjs";

/** Checks may be added, and what each found may be reworded. */
const FINDINGS = { growing: ["findings"], loose: ["detail"] };

export async function setupScript(t, binary) {
  const transcript = [];
  const scene = { run: commandRunner(transcript), shell: await operatorShell(t, binary) };
  for (const act of [basics, demo, firstServer]) await act(scene);
  return transcript;
}

const assertMade = (shell, path) => assert.ok(existsSync(join(shell.home, path)), path);

async function basics({ run, shell }) {
  for (const flag of ["--version", "-V"]) await run(0, shell, flag, { output: "text" });
  for (const line of ["--help", "-h", "help", "help admin users"]) await run(0, shell, line);
  for (const line of [[], "no-such-command", "admin", "whoami --no-such-flag", "completions"]) {
    await run(2, shell, line);
  }
  for (const name of ["bash", "zsh", "fish", "powershell", "elvish"]) {
    assert.match(await run(0, shell, `completions ${name}`), /with-token/);
  }
}

async function demo({ run, shell }) {
  const port = await freePort();
  await run(0, shell, `demo --listen 127.0.0.1:${port} --data-dir demo --no-browser`, {
    async meanwhile(child) {
      await child.until("a link", () => child.stderr.includes(`:${port}/login?auth_code=`));
      child.signal("SIGINT");
    },
  });
  assertMade(shell, "demo/doorbell.db");
}

async function firstServer({ run, shell }) {
  await run(0, shell, "init");
  assertMade(shell, "doorbell.toml");
  await run(1, shell, "init");
  await run(0, shell, "init --config other.toml");

  const listen = `127.0.0.1:${await freePort()}`;
  const settings = "--config other.toml --data-dir data";
  const doctor = (code, flags = settings) =>
    run(code, shell, `doctor ${flags} --json`, { env: { DOORBELL_LISTEN: listen }, ...FINDINGS });
  await doctor(1, "--config missing.toml");
  await doctor(1);
  // An account may be made before the first start.
  await run(0, shell, `admin users create owner@example.com ${settings} --json`);

  const serve = `serve --listen ${listen} ${settings}`;
  for (const signal of ["SIGTERM", "SIGINT"]) {
    await run(0, shell, serve, {
      async meanwhile(server) {
        await untilReady(server, `http://${listen}`);
        await doctor(0);
        await run(1, shell, serve);
        server.signal(signal);
      },
    });
  }
  assertMade(shell, "data/master.key");
}
