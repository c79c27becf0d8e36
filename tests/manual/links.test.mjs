// The relative links in every Markdown file that git tracks.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { posix } from "node:path";
import { test } from "node:test";
import { projectPath } from "../support/process.mjs";

const files = execFileSync("git", ["ls-files", "-z"], { cwd: projectPath(""), encoding: "utf8" })
  .split("\0")
  .filter(Boolean);

/** A page's text, without its fenced code blocks. */
const prose = (page) => readFileSync(projectPath(page), "utf8").replace(/^ *```[^]*?^ *```$/gm, "");

/** The targets of a page's inline links, images and link definitions that have no scheme. */
function relativeLinks(page) {
  const text = prose(page).replace(/`[^`]*`/g, "");
  return [...text.matchAll(/\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)/gm)]
    .map(([, inline, defined]) => inline ?? defined)
    .filter((link) => !/^[a-z][a-z+.-]*:/i.test(link));
}

/** The anchors that GitHub gives a page's headings. It numbers the repeats. */
function anchors(page) {
  const found = new Set();
  for (const [, heading] of prose(page).matchAll(/^#+ (.+)$/gm)) {
    const name = heading
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-");
    let anchor = name;
    for (let repeat = 1; found.has(anchor); repeat++) anchor = `${name}-${repeat}`;
    found.add(anchor);
  }
  return found;
}

/** Gives the path in the repository that a link leads to, and its anchor if it has one. */
function resolve(page, link) {
  const [path, anchor] = link.split("#").map(decodeURIComponent);
  return { path: path ? posix.join(posix.dirname(page), path).replace(/\/$/, "") : page, anchor };
}

const pages = files.filter((file) => file.endsWith(".md"));

test("every relative link leads to a tracked file, and every anchor to a heading", () => {
  const isBroken = ({ path, anchor }) =>
    !files.some((file) => file === path || file.startsWith(`${path}/`)) ||
    (anchor !== undefined && path.endsWith(".md") && !anchors(path).has(anchor));
  const broken = pages.flatMap((page) =>
    relativeLinks(page)
      .filter((link) => isBroken(resolve(page, link)))
      .map((link) => `${page}: ${link}`),
  );
  assert.deepEqual(broken, []);
});

test("the manual's index links to each of its pages", () => {
  const index = "docs/README.md";
  const listed = new Set(relativeLinks(index).map((link) => resolve(index, link).path));
  const missing = pages.filter(
    (page) => page.startsWith("docs/") && page !== index && !listed.has(page),
  );
  assert.deepEqual(missing, []);
});
