// Every command and flag in 0.1's help is still there, and asks for nothing more.
import assert from "node:assert/strict";
import { test } from "node:test";
import { helpTree } from "./support/help.mjs";
import { losses } from "./support/transcript.mjs";
import { CURRENT, RELEASED } from "./support/versions.mjs";

const released = await helpTree(RELEASED.binary);

test("0.1's help is read whole", () => {
  const flags = Object.values(released).flatMap((help) => Object.keys(help.flags));
  assert.deepEqual([Object.keys(released).length, new Set(flags).size], [46, 29]);
  assert.deepEqual(released["admin audit"].flags["--follow"], {
    short: "-f",
    needsValue: false,
    values: [],
  });
  assert.deepEqual(released["admin audit"].flags["--limit"], {
    needsValue: true,
    values: [],
    fallback: "1000",
  });
  assert.equal(released["admin users grant"].required, 2);
  assert.deepEqual(released.completions.positionals, [
    { values: ["bash", "elvish", "fish", "powershell", "zsh"] },
  ]);
});

test("every command keeps its flags, short and long, their values and its arguments", async () => {
  const current = await helpTree(CURRENT.binary);
  const lost = Object.entries(released).flatMap(([command, was]) => {
    const is = current[command];
    if (!is) return [`\`${command}\` is gone`];
    const kept = {
      flags: is.flags,
      // Later arguments may be added, and required ones may become optional.
      positionals: is.positionals.slice(0, was.positionals.length),
      required: Math.max(is.required, was.required),
    };
    const { flags, positionals, required } = was;
    return losses({ flags, positionals, required }, kept, { growing: ["values"] }).map(
      (loss) => `\`${command}\`: ${loss}`,
    );
  });
  assert.deepEqual(lost, []);
});
