// Settings by their full names, such as "jwt.lifetime" and "providers.github.client_id", and the
// ways in which an operator can give them.
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { exits } from "../../support/person.mjs";
import { operatorShell } from "./launch.mjs";

/** In these, the second part of a name is the `id` of one table in a list. */
const LISTS = ["providers", "clients"];

/** The names in the reference that `doorbell init` writes. */
export async function referenceNames(t, binary) {
  const shell = await operatorShell(t, binary);
  await exits(0, shell, ["init"]);
  const reference = await readFile(join(shell.home, "doorbell.toml"), "utf8");
  const names = [];
  let table = [];
  for (const [, header, key, value] of reference.matchAll(/^#(?:\[+(.+?)\]|(\w+) = (.*))/gm)) {
    if (header) table = [header];
    else if (key === "id") table.push(JSON.parse(value));
    else if (!value.startsWith("{")) names.push([...table, key].join("."));
    else names.push(...value.match(/\w+(?= =)/g).map((inner) => [...table, key, inner].join(".")));
  }
  return names;
}

export const variableFor = (name) => `DOORBELL_${name.toUpperCase().replaceAll(".", "__")}`;

/** Text needs no quotes there, and anything else is TOML. */
export function asVariables(settings) {
  const spelt = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const entries = Object.entries(settings);
  return Object.fromEntries(entries.map(([name, value]) => [variableFor(name), spelt(value)]));
}

/** It has a table for each `id` among `names`, since a variable can't add one to a list. */
export function asFile(settings, names = Object.keys(settings)) {
  const tableOf = (name) => (LISTS.includes(name.split(".")[0]) ? name.match(/\w+\.\w+\./)[0] : "");
  const lines = (table) =>
    Object.entries(settings)
      .filter(([name]) => tableOf(name) === table)
      .map(([name, value]) => `${name.slice(table.length)} = ${JSON.stringify(value)}\n`);
  const tables = [...new Set(names.map(tableOf))].filter(Boolean).map((table) => {
    const [list, id] = table.split(".");
    return [`[[${list}]]\nid = "${id}"\n`, ...lines(table)];
  });
  return [lines(""), ...tables].flat().join("");
}

/** The same settings, with each secret moved to a file in `folder` and named by `<name>_file`. */
export async function withSecretsInFiles(settings, folder) {
  const secret = /(database_url|master_key|client_secret|smtp_url|secret_key|webhook_secret)$/;
  const moved = {};
  for (const [name, value] of Object.entries(settings)) {
    if (secret.test(name)) await writeFile(join(folder, name), `${value}\n`);
    Object.assign(moved, secret.test(name) ? { [`${name}_file`]: name } : { [name]: value });
  }
  return moved;
}
