// Child processes that end with their test.
import { execFile, spawn } from "node:child_process";
import { accessSync, constants } from "node:fs";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { defer } from "./cleanup.mjs";
import { TIMEOUT_MS, until } from "./wait.mjs";

export const projectPath = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** The full path of the first of these programs that is installed. */
export function which(...names) {
  const dirs = [...process.env.PATH.split(delimiter), "/usr/sbin"];
  const found = names.flatMap((name) => dirs.map((dir) => join(dir, name))).find(isExecutable);
  if (!found) throw new Error(`${names[0]} is not installed: run scripts/setup`);
  return found;
}

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Runs a short command that must succeed, and gives its stdout without the last newline. */
export async function output(command, args, { input, ...options } = {}) {
  const running = promisify(execFile)(command, args, { timeout: TIMEOUT_MS, ...options });
  running.child.stdin.on("error", () => {}).end(input);
  return (await running).stdout.replace(/\n$/, "");
}

/** A running program and all that it has printed. Without `input`, its stdin stays open. */
export class Child {
  stdout = "";
  stderr = "";
  /** Both streams, in order of arrival. */
  log = "";
  #ending;

  constructor(t, command, args, { input, stopSignal = "SIGKILL", ...options } = {}) {
    this.command = [command, ...args].join(" ");
    this.stopSignal = stopSignal;
    this.process = spawn(command, args, options);
    for (const stream of ["stdout", "stderr"]) {
      this.process[stream].setEncoding("utf8").on("data", (chunk) => {
        this[stream] += chunk;
        this.log += chunk;
      });
    }
    this.process.on("error", (error) => (this.log += error.message));
    this.process.on("close", (code, signal) => (this.#ending = { code, signal }));
    // A program may exit without reading its input.
    this.process.stdin.on("error", () => {});
    if (input !== undefined) this.process.stdin.end(input);
    defer(t, () => this.stop());
  }

  /** Each complete line of stdout, parsed. */
  get jsonLines() {
    const lines = this.stdout.split("\n").slice(0, -1);
    return lines.map((line) => JSON.parse(line));
  }

  /** Like the plain `until`, but gives up once the program has ended, and shows its output. */
  until = (what, probe, options) => {
    const report = () => `${what}; \`${this.command}\` printed:\n${this.log}`;
    const watched = async () => {
      const ended = this.#ending;
      const found = await probe();
      if (!found && ended)
        throw new Error(`ended (${ended.signal ?? ended.code}) before ${report()}`);
      return found;
    };
    return until(report, watched, options);
  };

  /** Waits for the end, and gives `{code, signal, stdout, stderr}`. */
  async finished(options) {
    const ending = await this.until("its exit", () => this.#ending, options);
    return { ...ending, stdout: this.stdout, stderr: this.stderr };
  }

  signal(name) {
    this.process.kill(name);
  }

  async stop(signal = this.stopSignal) {
    this.signal(signal);
    try {
      return await this.finished();
    } finally {
      this.signal("SIGKILL");
    }
  }
}
