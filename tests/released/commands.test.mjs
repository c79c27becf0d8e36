// Scripts that were written for 0.1 get the same exit codes and the same JSON.
import assert from "node:assert/strict";
import { test } from "node:test";
import { helpTree } from "./support/help.mjs";
import { operatorScript } from "./support/scripts/operator.mjs";
import { personScript } from "./support/scripts/person.mjs";
import { setupScript } from "./support/scripts/setup.mjs";
import { assertKept } from "./support/transcript.mjs";
import { RELEASED, withBoth } from "./support/versions.mjs";

const SCRIPTS = {
  "a person's": (t, binary) => personScript(t, { cli: binary, server: binary }),
  "an operator's": operatorScript,
  "the set-up": setupScript,
};

/** What a step shows to work: "admin", "admin users" and "admin users --json", and so on down. */
function shownBy({ args }, tree) {
  const commands = [""];
  for (const word of args) {
    const last = commands.at(-1);
    if (tree[last].subcommands.includes(word)) commands.push(`${last} ${word}`.trim());
  }
  const flags = args.filter((word) => word.startsWith("-"));
  return commands.flatMap((command) => [command, ...flags.map((flag) => `${command} ${flag}`)]);
}

/** Each command, and each flag where it is declared: its subcommands only inherit it. */
function offeredBy(tree) {
  return Object.entries(tree).flatMap(([command, { flags }]) => {
    const inherited = command ? tree[command.split(" ").slice(0, -1).join(" ")].flags : {};
    const own = Object.entries(flags).filter(([long]) => !inherited[long]);
    const names = own.flatMap(([long, { short }]) => (short ? [long, short] : [long]));
    return [command, ...names.map((name) => `${command} ${name}`)];
  });
}

test("every command of 0.1 keeps its exit codes and its JSON", async (t) => {
  const steps = [];
  for (const [whose, script] of Object.entries(SCRIPTS)) {
    await t.test(`${whose} commands do`, async (t) => {
      const [earlier, later] = await withBoth((binary) => script(t, binary));
      steps.push(...earlier);
      assertKept(earlier, later);
    });
  }

  await t.test("each command and flag in 0.1's help was run, and each exit code met", async () => {
    const tree = await helpTree(RELEASED.binary);
    const worked = steps.filter(({ code }) => code === 0 || code === "SIGKILL");
    const shown = new Set(worked.flatMap((step) => shownBy(step, tree)));
    assert.deepEqual(
      offeredBy(tree).filter((offered) => !shown.has(offered)),
      [],
    );
    assert.deepEqual(new Set(steps.map(({ code }) => code)), new Set([0, 1, 2, 3, 4, "SIGKILL"]));
  });
});
