// A binary's commands and flags, read from its `--help`.
import { output } from "../../support/process.mjs";

/** The entries under a heading, each joined into one line. */
function section(help, heading) {
  const [, body = ""] = help.match(new RegExp(`^${heading}:\\n((?: .*\\n|\\n)*)`, "m")) ?? [];
  const entries = body.split(/\n(?= {2}\S| {6}--)/);
  return entries.map((entry) => entry.replace(/\s+/g, " ").trim()).filter(Boolean);
}

function details(entry) {
  const listed = entry.match(/\[possible values: (.*?)\]/)?.[1].split(", ");
  // In long help they are a list, when they have descriptions.
  const described = entry.split("Possible values:")[1]?.match(/(?<= - )[\w-]+/g);
  // A default of several words is a sentence, which may be reworded.
  const fallback = entry.match(/\[default: ("[^"]*"|[^\s\]]+)\]/)?.[1];
  return { values: listed ?? described ?? [], ...(fallback && { fallback }) };
}

function parseFlag(entry) {
  const [, short, long, value] = entry.match(/^(?:(-\w),? )?(--[\w-]+)?( <)?/);
  return [
    long ?? short,
    { ...(short && { short }), needsValue: Boolean(value), ...details(entry) },
  ];
}

/** `command` is like "admin users list", and "" for the binary itself. */
export async function helpOf(binary, command) {
  const words = command.split(" ").filter(Boolean);
  const help = `${await output(binary, [...words, "--help"], { env: {} })}\n`;
  const usage = help.match(/^Usage: (.*)/m)[1];
  // A heading of its own may group some of them.
  const headings = [...help.matchAll(/^([A-Z][\w ]*):$/gm)].map(([, heading]) => heading);
  const entries = headings.flatMap((heading) => section(help, heading));
  return {
    subcommands: section(help, "Commands")
      .map((entry) => entry.split(" ")[0])
      .filter((name) => name !== "help"),
    flags: Object.fromEntries(entries.filter((entry) => entry.startsWith("-")).map(parseFlag)),
    positionals: section(help, "Arguments").map(details),
    /** How many things must follow the command. */
    required: usage.replace(/\[.*?\]/g, "").match(/<.*?>/g)?.length ?? 0,
  };
}

/** The help of every command, by its name. */
export async function helpTree(binary, command = "") {
  const help = await helpOf(binary, command);
  const below = help.subcommands.map((name) => helpTree(binary, `${command} ${name}`.trim()));
  return Object.assign({ [command]: help }, ...(await Promise.all(below)));
}
