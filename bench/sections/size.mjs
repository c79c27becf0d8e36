// What doorbell-client adds to a tool.
import { copyFileSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { scratchDir } from "../lib/cleanup.mjs";
import { CORES, ROOT } from "../lib/machine.mjs";
import { bytes } from "../lib/numbers.mjs";
import { pinned, run } from "../lib/process.mjs";
import { addRow, progress } from "../lib/report.mjs";
import { TARGET } from "../servers/doorbell.mjs";

const NAME = "doorbell-size-probe";
const TOOLS = { "an empty program": "", "a program that uses reqwest": "http" };
const CLIENTS = { "default features": "defaults", "no features": "client" };

/** The workspace's versions, and the profile of a tool that cares about its size. */
function manifest() {
  const workspace = readFileSync(join(ROOT, "Cargo.toml"), "utf8");
  const client = JSON.stringify(join(ROOT, "crates/client"));
  return `
[package]
name = "${NAME}"
edition = "2024"

[[bin]]
name = "${NAME}"
path = ${JSON.stringify(join(import.meta.dirname, "size.rs"))}

[features]
http = ["dep:reqwest", "dep:tokio"]
client = ["dep:doorbell-client"]
defaults = ["client", "doorbell-client/default"]

[dependencies]
doorbell-client = { path = ${client}, default-features = false, optional = true }
reqwest = { workspace = true, optional = true }
tokio = { workspace = true, optional = true }

[workspace.dependencies]
${workspace.match(/^(reqwest|tokio) = .*/gm)?.join("\n")}

[profile.release]
codegen-units = 1
lto = "fat"
`;
}

/** @param {string} cwd @param {string[]} features */
async function weigh(cwd, ...features) {
  const flags = [`--features=${features.filter(Boolean)}`, "--quiet"];
  progress(`building the size probe with ${flags[0]}`);
  const build = ["cargo", "build", "--release", "--target-dir", TARGET, ...flags];
  await run(pinned(CORES.all, build), { cwd });
  const stripped = join(cwd, "stripped");
  await run(["strip", "-o", stripped, join(TARGET, "release", NAME)]);

  const tree = await run(["cargo", "tree", "--edges=normal", "--prefix=none", ...flags], { cwd });
  const crates = new Set(tree.match(/^\S+ v\S+/gm));
  return { size: statSync(stripped).size, dependencies: crates.size - 1 };
}

export async function size() {
  const dir = scratchDir("size");
  writeFileSync(join(dir, "Cargo.toml"), manifest());
  copyFileSync(join(ROOT, "Cargo.lock"), join(dir, "Cargo.lock"));
  for (const [tool, toolFeature] of Object.entries(TOOLS)) {
    const before = await weigh(dir, toolFeature);
    for (const [client, clientFeature] of Object.entries(CLIENTS)) {
      const after = await weigh(dir, toolFeature, clientFeature);
      addRow({
        figure: `doorbell-client with ${client}, added to ${tool}`,
        measured: `+${bytes(after.size - before.size)}, +${after.dependencies - before.dependencies} crates`,
        peer: `without it: ${bytes(before.size)}, ${before.dependencies} crates`,
      });
    }
  }
}
