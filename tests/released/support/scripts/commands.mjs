// Runs the commands of a script, and keeps a transcript of what programs read from them.
import assert from "node:assert/strict";

/**
 * Gives `run(code, terminal, line, options)`, which needs the command to exit with `code` and
 * gives its last line of JSON. `line` is split at spaces, unless it is a list. Beside `env`,
 * `input` and the rules of `losses`, the options are:
 *
 * - `output`: "json" or "text", for a command whose output counts though it has no `--json`.
 * - `meanwhile(child)`: what happens while the command waits.
 */
export function commandRunner(transcript) {
  return async (code, terminal, line, { env, input = "", output, meanwhile, ...rules } = {}) => {
    const args = Array.isArray(line) ? line : line.split(" ");
    const child = terminal.spawn(args, { env, input });
    await meanwhile?.(child);
    const ended = await child.finished();
    assert.equal(ended.code ?? ended.signal, code, `\`${child.command}\` printed:\n${child.log}`);

    const json = args.includes("--json") || output === "json" ? child.jsonLines : undefined;
    const answer = { json, text: output === "text" ? child.stdout : undefined };
    transcript.push({ asked: args.join(" "), args, code, answer, rules });
    return json?.at(-1) ?? child.stdout.trim();
  };
}
