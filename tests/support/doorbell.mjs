// The real binary: as a server, and as a person's terminal.
import { mkdir, readdir, readFile, stat, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { tempDir } from "./cleanup.mjs";
import { mailbox } from "./mail.mjs";
import { freePort } from "./net.mjs";
import { createDatabase } from "./postgres.mjs";
import { Child, output, projectPath } from "./process.mjs";
import { reader } from "./wait.mjs";

export const BINARY = resolve(
  process.env.TEST_DOORBELL_BIN ?? projectPath("target/debug/doorbell"),
);

/**
 * Starts `doorbell serve` and waits until it is ready.
 *
 * - `config`: the text of doorbell.toml.
 * - `postgres`: true for a fresh database, or the URL of one (to share it between nodes).
 * - `binary`: another version's, in place of the one under test.
 * - `port`: for a config that must name it.
 * - `dataDir`: another server's, to share its SQLite file and master key.
 * - `stopped`: true to leave the first start to the test.
 * - `ready(url)`: replaces the /readyz probe, for a server that speaks TLS.
 */
export async function startServer(t, options = {}) {
  const { config = "", postgres = false, ready = isReady } = options;
  let { binary = BINARY } = options;
  const port = options.port ?? (await freePort());
  const url = `http://localhost:${port}`;
  const databaseUrl = postgres === true ? await createDatabase(t) : postgres || undefined;
  const dir = await tempDir(t);
  const configFile = join(dir, "doorbell.toml");
  const dataDir = options.dataDir ?? join(dir, "data");
  await writeFile(configFile, config);

  // `admin` and `doctor` find the same settings here that `serve` gets as flags.
  const listen = `127.0.0.1:${port}`;
  const env = {
    PATH: process.env.PATH,
    HOME: dir,
    DOORBELL_DATABASE_URL: databaseUrl,
    ...options.env,
  };
  const operator = {
    cwd: dir,
    env: {
      DOORBELL_CONFIG: configFile,
      DOORBELL_DATA_DIR: dataDir,
      DOORBELL_LISTEN: listen,
      ...env,
    },
  };
  const args = ["serve", "--config", configFile, "--data-dir", dataDir, "--listen", listen];
  const runs = [];

  const server = {
    url,
    port,
    configFile,
    dataDir,
    databaseUrl,
    mail: mailbox(() => mailFiles(join(dataDir, "mail"))),
    /** All that it printed, across restarts. */
    get log() {
      return runs.map((run) => run.log).join("");
    },
    get pid() {
      return runs.at(-1).process.pid;
    },
    /** Runs an `admin` command that must succeed, and gives its stdout. */
    admin: (...args) => output(binary, ["admin", ...args], operator),
    /** Runs any command as the operator, and gives `{code, stdout, stderr}`. */
    run: (...args) => new Child(t, binary, args, { ...operator, input: "" }).finished(),
    /** Gives the `Child` at once. `wrapper` is a command that execs its arguments, like `nsenter`. */
    launch(wrapper = []) {
      const [command, ...rest] = [...wrapper, binary, ...args];
      runs.push(new Child(t, command, rest, { cwd: dir, env }));
      return runs.at(-1);
    },
    isReady: () => ready(url),
    async start(wrapper) {
      await server.launch(wrapper).until("it was ready", server.isReady);
    },
    stop: () => runs.at(-1).stop("SIGTERM"),
    kill: () => runs.at(-1).stop("SIGKILL"),
    /** Changes the `config`, the `binary` or variables in `env`, for later starts and commands. */
    async change({ config, binary: next = binary, env: variables } = {}) {
      binary = next;
      for (const target of [env, operator.env]) Object.assign(target, variables);
      if (config !== undefined) await writeFile(configFile, config);
    },
    /** Comes back on the same port and data, after any `changes` as for `change`. */
    async restart(changes) {
      await server.stop();
      await server.change(changes);
      await server.start();
    },
  };
  if (!options.stopped) await server.start();
  return server;
}

function isReady(url) {
  return fetch(`${url}/readyz`, { signal: AbortSignal.timeout(2000) })
    .then(async (response) => (await response.arrayBuffer(), response.ok))
    .catch(() => false);
}

async function mailFiles(dir) {
  const names = await readdir(dir).catch((error) => {
    if (error.code === "ENOENT") return [];
    throw error;
  });
  const paths = names.filter((name) => name.endsWith(".eml")).map((name) => join(dir, name));
  const files = await Promise.all(
    paths.sort().map(async (path) => ({
      written: (await stat(path)).mtimeMs,
      raw: await readFile(path, "utf8"),
    })),
  );
  return files.sort((a, b) => a.written - b.written);
}

/**
 * A person's machine: a home of its own, the file store, no display, and nothing inherited.
 * `server` is anything with a `url`, or null. In any `env`, `undefined` removes a variable.
 */
export async function terminal(t, server, { env: extra, binary = BINARY } = {}) {
  const home = await tempDir(t);
  const env = {
    PATH: process.env.PATH,
    LANG: "C.UTF-8",
    HOME: home,
    XDG_CACHE_HOME: join(home, ".cache"),
    XDG_CONFIG_HOME: join(home, ".config"),
    XDG_DATA_HOME: join(home, ".local/share"),
    XDG_STATE_HOME: join(home, ".local/state"),
    XDG_RUNTIME_DIR: join(home, "run"),
    DOORBELL_SERVER: server?.url,
    DOORBELL_CREDENTIAL_STORE: "file",
    ...extra,
  };
  await mkdir(join(home, "run"), { mode: 0o700 });

  /** Gives a running `Child`, whose `event(name)` waits for the next such line of `--json`. */
  function spawn(args, options = {}) {
    const child = new Child(t, binary, args, {
      cwd: home,
      ...options,
      env: { ...env, ...options.env },
    });
    const next = reader(() => child.jsonLines);
    const event = (name) => next(`the event ${name}`, (line) => line.event === name, child.until);
    return Object.assign(child, { event });
  }

  /** Runs to the end, and gives `{code, stdout, stderr}`. */
  const run = (args, options) => spawn(args, { input: "", ...options }).finished();

  return { home, env, spawn, run };
}
