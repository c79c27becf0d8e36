// The code that the docs show.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { projectPath } from "./process.mjs";

/** The first block in this language after this heading of a page under docs/. */
export async function codeBlock(page, heading, language) {
  const text = await readFile(projectPath(`docs/${page}`), "utf8");
  const block = text.match(`# ${heading}\n[^]*?\`\`\`${language}\n([^]*?)\`\`\``);
  assert.ok(block, `docs/${page} has no ${language} block under "${heading}"`);
  return block[1];
}
