// A throwaway PostgreSQL cluster. Unlike the tests' one, it syncs every commit.
import { scratchDir } from "../lib/cleanup.mjs";
import { freePort, run, serve } from "../lib/process.mjs";
import { note } from "../lib/report.mjs";

const SETTINGS = [
  "listen_addresses=127.0.0.1",
  "unix_socket_directories=",
  "max_connections=300",
  "shared_buffers=1GB",
  "max_wal_size=4GB",
  "log_min_messages=fatal",
];

/** @param {string} url @param {string[]} statements @param {Iterable<string>} [input] */
function psql(url, statements, input) {
  const commands = statements.flatMap((statement) => ["-c", statement]);
  return run(["psql", "-XqAt", "-v", "ON_ERROR_STOP=1", ...commands, url], { input });
}

/** A table in COPY's text format, many rows at a time. @param {import("./seed.mjs").Table} table */
function* copyText({ count, row }) {
  let chunk = "";
  for (let index = 0; index < count; index++) {
    const cells = Object.values(row(index));
    const spelt = cells.map((cell) =>
      Buffer.isBuffer(cell) ? `\\\\x${cell.toString("hex")}` : cell,
    );
    chunk += `${spelt.join("\t")}\n`;
    if (chunk.length > 65_536 || index === count - 1) {
      yield chunk;
      chunk = "";
    }
  }
}

/** @param {string} url @param {number} [pid] @returns {import("./doorbell.mjs").Database} */
const database = (url, pid) => ({
  url,
  pid,
  async insert(tables) {
    // A replica checks no foreign keys, which would take most of the time.
    const unchecked = "SET session_replication_role = replica";
    for (const table of tables) {
      const copy = `COPY ${table.name} (${Object.keys(table.row(0))}) FROM STDIN`;
      await psql(url, [unchecked, copy], copyText(table));
    }
    // Otherwise this work would fall in somebody's run.
    await psql(url, [`VACUUM ANALYZE ${tables.map(({ name }) => name)}`, "CHECKPOINT"]);
  },
  number: async (query) => Number(await psql(url, [query])),
  hasTable: async (name) => (await psql(url, [`SELECT to_regclass('${name}')`])) !== "",
  readAll: () =>
    psql(url, [
      "CREATE EXTENSION IF NOT EXISTS pg_prewarm",
      "SELECT pg_prewarm(oid, 'read') FROM pg_class WHERE relnamespace = 'public'::regnamespace",
    ]),
});

/** Gives a way to make empty databases. */
export async function startPostgres() {
  const cwd = scratchDir("postgres");
  const port = await freePort();
  // PostgreSQL won't run as root.
  const isRoot = process.getuid?.() === 0;
  const asOwner = isRoot
    ? ["setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups"]
    : [];
  if (isRoot) await run(["chown", "postgres", cwd]);

  const flags = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C"];
  await run([...asOwner, "initdb", "data", ...flags], { cwd });
  const settings = SETTINGS.flatMap((setting) => ["-c", setting]);
  const { child } = await serve(
    [...asOwner, "postgres", "-D", "data", "-p", port, ...settings],
    () =>
      run(["pg_isready", "-q", "-h", "127.0.0.1", "-p", port, "-U", "postgres"]).then(() => true),
    { cwd, stopSignal: "SIGQUIT" },
  );

  const cluster = `postgres://postgres@127.0.0.1:${port}`;
  const version = await psql(`${cluster}/postgres`, ["SHOW server_version"]);
  note(`PostgreSQL ${version.split(" ")[0]} shares the server's one core.`);
  let made = 0;
  return async () => {
    const name = `doorbell_${++made}`;
    await psql(`${cluster}/postgres`, [`CREATE DATABASE ${name}`]);
    return database(`${cluster}/${name}`, child.pid);
  };
}
