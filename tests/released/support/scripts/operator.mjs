// Every `admin` command, on the data of a running server.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { startServer, terminal } from "../../../support/doorbell.mjs";
import { browserOf, OTHER, OWNER } from "../../../support/person.mjs";
import { createDatabase } from "../../../support/postgres.mjs";
import { logIn } from "../../../support/steps.mjs";
import { operatorShell } from "../launch.mjs";
import { addSecondFactor } from "../second-factor.mjs";
import { commandRunner } from "./commands.mjs";

const NOBODY = "nobody@example.com";

export async function operatorScript(t, binary) {
  const transcript = [];
  const run = commandRunner(transcript);
  const server = await startServer(t, { binary });
  const shell = await operatorShell(t, binary, { DOORBELL_DATA_DIR: server.dataDir });
  const browser = await browserOf(server, OWNER);
  await logIn(await terminal(t, server, { binary }), browser);
  await addSecondFactor(browser);

  /** Runs `admin LINE --json`. */
  const admin = (code, line, options) => run(code, shell, `admin ${line} --json`, options);
  const scene = { t, run, admin, server, shell };
  for (const act of [users, tokens, sessions, serviceKeys, signingKeys, audit, forPeople, moving]) {
    await act(scene);
  }
  return transcript;
}

async function users({ admin }) {
  await admin(0, `users create ${OTHER} --name Ada`);
  await admin(1, `users create ${OTHER}`);
  await admin(1, "users create no-address");
  await admin(0, `users show ${OWNER}`);
  await admin(1, `users show ${NOBODY}`);
  await admin(0, `users set-plan ${OTHER} pro`);
  await admin(1, `users set-plan ${OTHER} no-such-plan`);
  await admin(2, `users set-plan ${OTHER}`);
  await admin(0, "users list");
  await admin(0, "users list owner");
  await admin(0, "users list --plan pro");
  await admin(0, `users set-plan ${OTHER} --clear`);
  await admin(0, `users grant ${OTHER} 500`);
  await admin(1, `users grant ${OTHER} 0`);
  await admin(2, `users grant ${OTHER} many`);
  for (const verb of ["disable", "enable", "promote", "demote"]) {
    await admin(0, `users ${verb} ${OTHER}`);
  }
  // Only a terminal is asked to confirm.
  for (const flags of [" --yes", ""]) {
    await admin(0, `users create ${NOBODY}`);
    await admin(0, `users delete ${NOBODY}${flags}`);
    await admin(1, `users show ${NOBODY}`);
  }
}

async function tokens({ run, shell, admin }) {
  await run(0, shell, `admin tokens create ${OWNER}`, { output: "text" });
  await admin(0, `tokens create ${OWNER} --name nightly --expires-in 90d`);
  await admin(2, `tokens create ${OWNER} --expires-in soon`);
  const { tokens } = await admin(0, `tokens list ${OWNER}`);
  await admin(0, `tokens revoke ${tokens.find(({ expires_at }) => !expires_at).id}`);
  await admin(1, "tokens revoke no-such-token");
  await admin(0, `tokens list ${OWNER}`);
}

async function sessions({ admin }) {
  const { sessions } = await admin(0, `sessions list ${OWNER}`);
  const { id } = sessions.find(({ kind }) => kind === "terminal");
  await admin(1, `tokens revoke ${id}`);
  await admin(0, `users reset-mfa ${OWNER}`);
  await admin(0, `sessions list ${OWNER}`);
  await admin(0, `sessions revoke ${OWNER} --except ${id}`);
  await admin(0, `sessions list ${OWNER}`);
  await admin(0, `sessions revoke ${id}`);
  await admin(0, `sessions list ${OWNER}`);
  await admin(0, `sessions revoke ${OWNER}`);
}

async function serviceKeys({ run, shell, admin }) {
  await run(0, shell, "admin service-keys create api", { output: "text" });
  await admin(0, "service-keys create worker");
  const { service_keys } = await admin(0, "service-keys list");
  await admin(0, `service-keys revoke ${service_keys.find(({ name }) => name === "api").id}`);
  await admin(0, "service-keys revoke worker");
  await admin(1, "service-keys revoke worker");
  await admin(0, "service-keys list");
}

async function signingKeys({ admin }) {
  // Keys for other purposes may be listed among them.
  const rules = { loose: ["kid"], growing: ["keys"] };
  await admin(0, "keys list", rules);
  await admin(0, "keys rotate", rules);
  await admin(0, "keys rotate --compromised", rules);
}

async function audit({ run, admin, shell }) {
  // More may come to be recorded.
  const rules = { growing: ["json"] };
  await run(0, shell, "admin audit", { output: "json", ...rules });
  const { account_id } = await admin(0, `audit --user ${OTHER} --action plan`);
  await admin(0, `audit --user ${account_id} --action plan.granted --since 2h`);
  await admin(0, "audit --action account.created --since 2020-01-01 --limit 2");
  await admin(0, "audit --since 2999-01-01T00:00:00Z");
  await admin(2, "audit --since recently");
  for (const [flag, credits] of [
    ["--follow", "7"],
    ["-f", "8"],
  ]) {
    await admin("SIGKILL", `audit --action plan.granted ${flag}`, {
      async meanwhile(following) {
        await following.until("the entries so far", () => following.stdout);
        await admin(0, `users grant ${OTHER} ${credits}`);
        await following.until(
          "the new entry",
          () => following.jsonLines.at(-1)?.detail === credits,
        );
        following.signal("SIGKILL");
      },
    });
  }
}

async function forPeople({ run, shell, server }) {
  const lists = ["users list", "service-keys list", "keys list"];
  const ofAccount = ["users show", "tokens list", "sessions list"].map((at) => `${at} ${OWNER}`);
  for (const command of [...lists, ...ofAccount]) await run(0, shell, `admin ${command}`);

  // These flags are taken before the subcommand and after it.
  const settings = ["--config", server.configFile, "--data-dir", server.dataDir, "--json"];
  const env = { DOORBELL_DATA_DIR: "nothing-here" };
  await run(0, shell, ["admin", ...settings, "users", "list"], { env });
  await run(0, shell, ["admin", "users", "list", ...settings], { env });
  await run(1, shell, "admin users list", { env });
}

async function moving({ t, admin, server, shell }) {
  await admin(0, "backup copy.db");
  await admin(1, "backup copy.db");
  await server.stop();

  const keyFile = join(server.dataDir, "master.key");
  const first = await readFile(keyFile, "utf8");
  await admin(0, "keys change-master");
  await admin(1, "users list", { env: { DOORBELL_MASTER_KEY: first } });
  const second = await readFile(keyFile, "utf8");
  await admin(0, "keys change-master --new-key-file new.key", {
    env: { DOORBELL_MASTER_KEY: second },
  });

  const env = { DOORBELL_MASTER_KEY_FILE: join(shell.home, "new.key") };
  const urls = await Promise.all([createDatabase(t), createDatabase(t)]);
  await admin(0, `move-to-postgres ${urls[0]}`, { env });
  await admin(1, `move-to-postgres ${urls[0]}`, { env });
  await admin(0, "move-to-postgres -", { env, input: `${urls[1]}\n` });
  for (const url of urls) {
    await admin(0, `users show ${OTHER}`, { env: { ...env, DOORBELL_DATABASE_URL: url } });
  }
}
