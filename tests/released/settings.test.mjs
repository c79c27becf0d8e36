// Every setting in 0.1's reference is still obeyed, however it is given.
import assert from "node:assert/strict";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { tempDir } from "../support/cleanup.mjs";
import { exits } from "../support/person.mjs";
import { everySetting } from "./support/every-setting.mjs";
import { operatorShell, untilReady } from "./support/launch.mjs";
import {
  asFile,
  asVariables,
  referenceNames,
  variableFor,
  withSecretsInFiles,
} from "./support/settings.mjs";
import { assertAtWork } from "./support/settings-at-work.mjs";
import { CURRENT, RELEASED, testBoth } from "./support/versions.mjs";

const inTheFile = (settings) => ({ file: asFile(settings) });
const inVariables = (settings) => ({
  file: asFile({}, Object.keys(settings)),
  env: asVariables(settings),
});

async function assertObeyed(t, binary, give, { secretsInFiles = false } = {}) {
  const shell = await operatorShell(t, binary);
  const site = await everySetting(t, shell.home);
  const settings = secretsInFiles
    ? await withSecretsInFiles(site.settings, shell.home)
    : site.settings;
  const { file, env } = give(settings);
  await writeFile(join(shell.home, "doorbell.toml"), file);
  const serving = shell.spawn(["serve"], { env });
  await untilReady(serving, site.url);
  await assertAtWork(t, binary, site, serving);
}

// 0.1 gets each way once, and this version all four.
testBoth("every setting is obeyed from the file", (t, binary) =>
  assertObeyed(t, binary, inTheFile),
);

testBoth("every setting is obeyed from a variable, and secrets from _FILE", (t, binary) =>
  assertObeyed(t, binary, inVariables, { secretsInFiles: true }),
);

test("every secret is obeyed from a variable", (t) => assertObeyed(t, CURRENT.binary, inVariables));

test("every secret is obeyed from a file that the settings name", (t) =>
  assertObeyed(t, CURRENT.binary, inTheFile, { secretsInFiles: true }));

test("no setting in 0.1's reference goes untried", async (t) => {
  const folder = await tempDir(t);
  const { settings } = await everySetting(t, folder);
  assert.deepEqual(Object.keys(settings), await referenceNames(t, RELEASED.binary));

  // Some show only after days or under load. A refusal proves that they are still read.
  const isTyped = (name) => typeof settings[name] !== "string" || /^\d+[smd]$/.test(settings[name]);
  const DOORBELL_CONFIG = join(folder, "doorbell.toml");
  await writeFile(DOORBELL_CONFIG, asFile(settings));
  for (const { name, binary } of [RELEASED, CURRENT]) {
    await t.test(`${name} refuses a wrong number, list, switch or time by name`, async (t) => {
      const shell = await operatorShell(t, binary, { DOORBELL_CONFIG });
      for (const variable of Object.keys(settings).filter(isTyped).map(variableFor)) {
        const { stderr } = await exits(1, shell, ["serve"], { env: { [variable]: "nonsense" } });
        assert.ok(stderr.includes(variable), stderr);
      }
    });
  }
});
